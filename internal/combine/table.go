package combine

// A row says that its features do not work together with certain others. A pair
// that no row names works.
type row struct {
	features, with Set
	unless         Set // the row does not apply if one of these is used
	needs          Set // in place of with: the features do not work without one of these
	// ignored marks features that merely have no effect, and that a release accepted.
	// They get a warning, where the others are refused.
	ignored      bool
	partly       bool // like ignored, for features that keep some of their effect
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
	{
		features: Of(VLANs), with: Of(Rewriter),
		reason: "a rewriter joins its ports whatever their VLANs", cure: "set the VLANs on the legacy switch",
	},
	{
		features: Of(Name, ToSwitch), with: Of(Join),
		reason: "a joined switch gets its name from the controller, and finds other switches itself", cure: "remove the key",
	},
	{
		features: Of(Controllers, DatapathID), with: Of(Join),
		reason: "the join file gives the switch its id and its controllers", cure: "leave out --controller and --datapath-id",
	},
	{
		features: Of(Controllers, Listen, KeepRules), with: Of(Learning, Fabric),
		reason: "only an OpenFlow switch has rules", cure: "use --forwarding openflow",
	},
	{
		features: Of(Uplink), needs: Of(Join),
		reason: "only an enrolled switch may call Weir's controller", cure: "make the file on the controller: weir enroll NAME",
	},
	{
		features: Of(Standalone), needs: Of(Controllers),
		reason: "the switch would always learn, and no rule would ever apply", cure: "add --controller, or leave out --fail-mode",
	},
	{
		features: Of(SSLTargets), needs: Of(TLSFiles),
		reason: "both ends must show a certificate", cure: "add --tls-key, --tls-cert and --tls-ca",
	},
	{
		features: Of(OffloadLoose), needs: Of(Offload),
		reason: "there is no hardware", cure: "add --offload, or leave out --offload-loose",
	},
	{
		features: Of(OffloadLoose), with: Of(VLANs, OwnChains, Chains) | policyModes,
		reason: "the hardware would pass a denied fragment or double-tagged frame that looks like an allowed flow", cure: "leave out --offload-loose",
	},
	{
		features: Of(STP, Ageing), with: Of(Rewriter), ignored: true,
		reason: "a rewriter is no bridge, and neither learns nor floods", cure: "remove the key",
	},
	{
		features: Of(VLANs, Ageing), with: Of(OpenFlow), partly: true,
		reason: "it applies only to frames that are sent to NORMAL, and while the switch is standalone", cure: "check that the rules do that",
	},
	{
		features: Of(DatapathID, MissRate), with: Of(Learning, Fabric), ignored: true,
		reason: "no frame goes to an OpenFlow controller", cure: "remove the key",
	},
	{
		features: Of(TLSFiles), needs: Of(SSLTargets), ignored: true,
		reason: "no OpenFlow connection is encrypted", cure: "use ssl: or pssl:, or remove the keys",
	},
	{
		features: Of(STPSettings), needs: Of(STP), ignored: true,
		reason: "no spanning tree runs", cure: "add --stp, or remove the key",
	},
	{
		features: Of(FabricSettings), needs: Of(Fabric), ignored: true,
		reason: "only a fabric has a directory of hosts", cure: "remove the key",
	},
	{
		features: Of(ToSwitch, OwnPause), needs: Of(OwnChains), ignored: true,
		reason: "the file steers no frame", cure: "remove the key",
	},
	{
		features: Of(Name), needs: Of(Fabric, OwnChains), ignored: true,
		reason: "nothing refers to the switch by its name", cure: "remove the key",
	},

	// A joined switch's settings, and its network's.
	{
		features: Of(Learning, Fabric), with: policyModes,
		reason: "the switch would forward what the policy denies", cure: "restart it without forwarding and stp, as flags or as keys",
	},
	{
		features: Of(VLANs), with: policyModes,
		reason: "the policy alone says who reaches whom, so frames would cross between the VLANs", cure: "leave out vlan and trunk, and separate the hosts in the policy",
	},
	{
		features: Of(OpenFlow), with: Of(Chains),
		reason: "OpenFlow rules could send frames around the middleboxes", cure: "restart it without forwarding, as a flag or as a key",
	},
	{
		features: Of(Listen), with: policyModes | Of(Chains), partly: true,
		reason: "tools may read the rules, but only the controller changes them", cure: "make changes on the controller",
	},
	{
		features: Of(KeepRules), with: Of(Authority, Capabilities, Chains), ignored: true,
		reason: "what decides on frames there is not OpenFlow rules", cure: "remove the key",
	},
	{
		features: Of(Ageing), with: policyModes, ignored: true,
		reason: "the switch learns no address, since the controller binds hosts", cure: "set limits in network.yaml",
	},
	{
		features: Of(MissRate), with: Of(Chains), ignored: true,
		reason: "no frame goes to the controller", cure: "remove the key",
	},
	{
		features: Of(VLANs, Ageing), with: Of(NoEnforcement), unless: Of(Learning, Fabric, Chains), partly: true,
		reason: "without chains the switch learns only from frames that a rule sends to NORMAL", cure: "write chains: {} in network.yaml",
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
