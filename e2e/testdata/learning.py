"""An os-ken application: a learning switch with a rule for each pair of hosts."""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

LEARNED = 0x1ea2  # the cookie of a pair's rule


def add_rule(switch, port, match, **more):
    apply = parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])
    switch.send_msg(parser.OFPFlowMod(switch, match=parser.OFPMatch(**match), instructions=[apply], **more))


class Learning(OSKenApp):
    OFP_VERSIONS = [of.OFP_VERSION]
    places = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def joined(self, event):
        add_rule(event.msg.datapath, of.OFPP_CONTROLLER, {}, priority=0)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def missed(self, event):
        switch, frame, came = event.msg.datapath, event.msg.data, event.msg.match['in_port']
        dst, src = frame[:6].hex(':'), frame[6:12].hex(':')
        self.places[switch.id, src] = came
        out = self.places.get((switch.id, dst), of.OFPP_FLOOD)
        if out != of.OFPP_FLOOD:
            add_rule(switch, out, dict(in_port=came, eth_src=src, eth_dst=dst), priority=1, cookie=LEARNED)
        switch.send_msg(parser.OFPPacketOut(switch, of.OFP_NO_BUFFER, came, [parser.OFPActionOutput(out)], frame))
