package combine

// A row says that its features do not work together with certain others. A pair
// that no row names works.
type row struct {
	features, with Set
	unless         Set // the row does not apply if one of these is used
	// ignored marks features that merely have no effect, and that a release accepted.
	// They get a warning, where the others are refused.
	ignored      bool
	reason, cure string
}

var (
	policyModes = Of(Flows, Authority, Capabilities)
	modes       = policyModes | Of(NoEnforcement)
)

// The first row that names a pair decides it.
var table = []row{
	// A switch's own settings.
	{
		features: Of(STP), with: Of(OpenFlow),
		reason: "under OpenFlow, loops are the controller's job", cure: "leave it out, or add --forwarding learning",
	},
	{
		features: Of(STP), with: Of(Join), unless: Of(Learning, Fabric),
		reason: "the spanning tree belongs to the learning switch", cure: "leave it out, or add --forwarding learning",
	},
	{
		features: Of(STP), with: Of(Fabric),
		reason: "a fabric uses every link and needs no spanning tree", cure: "leave out --stp",
	},
	{
		features: Of(VLANs), with: Of(Fabric),
		reason: "a fabric separates hosts by groups, not VLANs", cure: "write group: N in place of vlan and trunk",
	},
	{
		features: Of(Groups), with: Of(Learning, OpenFlow, Join), unless: Of(Fabric),
		reason: "only a fabric has groups", cure: "add --forwarding fabric",
	},
	{
		features: Of(OwnChains, Rewriter), with: Of(Join),
		reason: "a joined switch gets its chains and middleboxes from the controller", cure: "write them in network.yaml",
	},
	{
		features: Of(OwnChains, Rewriter), with: Of(OpenFlow),
		reason: "an OpenFlow controller could send frames around the middleboxes", cure: "use --forwarding learning",
	},
	{
		features: Of(Rewriter), with: Of(Fabric, OwnChains),
		reason: "a rewriter only joins a middlebox to a legacy switch", cure: "run it as a switch of its own",
	},

	// A joined switch's settings, and its network's.
	{
		features: Of(Learning, Fabric), with: policyModes,
		reason: "the switch would forward what the policy denies", cure: "leave out --forwarding and --stp",
	},
	{
		features: Of(VLANs), with: policyModes,
		reason: "the policy alone says who reaches whom, so frames would cross between the VLANs", cure: "leave out vlan and trunk, and separate the hosts in the policy",
	},
	{
		features: Of(OpenFlow), with: Of(Chains),
		reason: "OpenFlow rules could send frames around the middleboxes", cure: "leave out --forwarding and --listen",
	},

	// A network's settings.
	{
		features: Of(Chains), with: policyModes,
		reason: "a policy steers flows itself", cure: "use waypoint in the policy, or enforcement: none",
	},
	{
		features: Of(Audit), with: Of(Authority),
		reason: "authority switches journal no flow", cure: "use enforcement: flows or capabilities",
	},
	{
		features: Of(Waypoints, Rates), with: Of(Authority),
		reason: "wildcard rules only allow and deny", cure: "change this rule, or use enforcement: flows or capabilities",
	},
	{
		features: Of(Services), with: Of(Authority, NoEnforcement),
		reason: "the controller sees no flow, so it cannot guard the service", cure: "use enforcement: flows or capabilities",
	},
	{
		features: Of(Policy, Audit, Waypoints, Rates, HostSettings), with: Of(NoEnforcement), ignored: true,
		reason: "no policy is enforced, and no host is bound", cure: "choose another enforcement",
	},
	{
		features: Of(FlowLimits), with: Of(Authority, NoEnforcement), ignored: true,
		reason: "the controller installs no flows", cure: "remove the keys",
	},
	{
		features: Of(AuthoritySettings), with: modes &^ Of(Authority), ignored: true,
		reason: "there are no authority switches", cure: "remove the key, or use enforcement: authority",
	},
	{
		features: Of(CapabilitySettings), with: modes &^ Of(Capabilities), ignored: true,
		reason: "no capability is issued", cure: "remove the key, or use enforcement: capabilities",
	},
	{
		features: Of(PauseForUpdates), with: modes, unless: Of(Chains), ignored: true,
		reason: "there are no chains to update", cure: "remove the key",
	},
	{
		features: Of(Middleboxes), with: Of(Authority, NoEnforcement), unless: Of(Chains), ignored: true,
		reason: "nothing steers traffic to them", cure: "use waypoint under enforcement: flows, or chains under enforcement: none",
	},

	// A middlebox's keys.
	{
		features: Of(BoxHop, BoxVLAN), with: Of(Flows, Capabilities),
		reason: "a waypoint is known by its port alone, so others on that port could go around it", cure: "give each leg a port of its own",
	},
	{
		features: Of(BoxHealth), with: Of(Flows, Capabilities), ignored: true,
		reason: "a waypoint counts as alive while its ports have carrier", cure: "remove the key",
	},
	{
		features: Of(BoxStateful), with: Of(Flows, Capabilities), ignored: true,
		reason: "a running flow may move when instances of a waypoint come or go", cure: "remove the key",
	},
	{
		features: Of(BoxMAC, BoxRewriteMAC, BoxRewrites), with: Of(Flows, Capabilities), ignored: true,
		reason: "a waypoint gets frames as they are, and those that it changes are dropped", cure: "use a transparent middlebox, and remove the key",
	},
}
