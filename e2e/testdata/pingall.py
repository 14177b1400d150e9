"""A --custom file for mn: pingall, repeated until the controller is ready."""

import time


def pingall(net):
    deadline = time.monotonic() + 60
    while net.pingAll(timeout='1') > 0 and time.monotonic() < deadline:
        pass
    print(net.switches[0].dpctl('dump-flows'))


tests = {'patient': pingall}
