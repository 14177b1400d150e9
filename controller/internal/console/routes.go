package console

import (
	"net/http"
	"reflect"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
)

// route is a call of the admin socket that is also offered over HTTP.
type route struct {
	name, summary string
	admin         bool
	in, out       reflect.Type
}

const forReaders, forAdmins = false, true

func offer[In, Out any](r rpc.Route[In, Out], admin bool, summary string) route {
	return route{string(r), summary, admin, reflect.TypeFor[In](), reflect.TypeFor[Out]()}
}

func (r route) method() string {
	if r.in == reflect.TypeFor[rpc.None]() {
		return http.MethodGet
	}
	return http.MethodPost
}

const describe rpc.Route[rpc.None, map[string]any] = "openapi.json"

// routes is all that HTTP can reach. Calls that hand out secrets stay off it, and
// so do calls without input that change something, since those would be a GET.
var routes = []route{
	offer(describe, forReaders, "This description"),
	offer(api.WhoAmI, forReaders, "The token's name and rights"),
	offer(api.ShowStatus, forReaders, "Version, enforcement and counts"),
	offer(api.ShowReplicas, forReaders, "The controller's replicas"),
	offer(api.ShowTopology, forReaders, "Switches, links and the tree"),
	offer(api.ShowLoad, forReaders, "Traffic per second on each port"),
	offer(api.ShowBindings, forReaders, "Hosts with their ports, addresses and users"),
	offer(api.ShowUsers, forReaders, "Who is logged in, and where"),
	offer(api.ShowConnections, forReaders, "The flows that this replica has installed"),
	offer(api.ShowBoxes, forReaders, "The health of middleboxes"),
	offer(api.ShowChains, forReaders, "The chains in force"),
	offer(api.SearchJournal, forReaders, "Search verdicts and changes of bindings"),
	offer(api.Who, forReaders, "What an address, host or user was bound to"),
	offer(api.Reach, forReaders, "Whether one host may reach another, and by which path"),
	offer(api.ShowPolicy, forReaders, "The policy's files"),
	offer(api.CheckPolicy, forAdmins, "Find the errors and warnings of an edit"),
	offer(api.PreviewPolicy, forAdmins, "Say what an edit would change"),
	offer(api.SavePolicy, forAdmins, "Put an edit in force"),
}
