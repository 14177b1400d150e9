"""Weir as a Mininet switch.

    sudo mn --custom scripts/mininet/weir.py --switch weir --controller remote

The binary is $WEIR, or weir on PATH.
"""

import json
import os
import shlex
import shutil
import subprocess
import tempfile
import time

from mininet.node import Switch

PATIENCE = 30  # seconds for a switch to start or stop


class WeirSwitch(Switch):
    """One `weir switch` process."""

    def __init__(self, name, failMode='secure', flags='', **params):
        """failMode: secure or standalone. flags: more flags for `weir switch`."""
        self.binary = shutil.which(os.environ.get('WEIR', 'weir'))
        if not self.binary:
            raise RuntimeError('weir is not on PATH: install it, or set WEIR to the binary')
        self.failMode, self.flags = failMode, shlex.split(flags)
        self.process = self.stateDir = None
        super().__init__(name, **params)

    def start(self, controllers):
        """Start the switch, and return once it answers."""
        self.stateDir = tempfile.mkdtemp(prefix='weir-%s-' % self.name)
        args = [self.binary, 'switch', '--state-dir', self.stateDir]
        if controllers or self.failMode != 'standalone':  # or else it is a plain learning switch
            args += ['--datapath-id', self.dpid, '--fail-mode', self.failMode,
                     '--listen', 'punix:' + self.path('openflow.sock')]
            for c in controllers:
                args += ['--controller', '%s:%s:%d' % (c.protocol, c.IP(), c.port)]
            if self.listenPort:
                args += ['--listen', 'ptcp:%d' % self.listenPort]
        ports = [self.portName(intf) for intf in self.intfList() if intf.name != 'lo']
        with open(self.path('log'), 'w') as log:
            self.process = self.popen(args + self.flags + ports, stdout=log, stderr=log)
        deadline = time.monotonic() + PATIENCE
        while self.weir('show', 'ports').returncode != 0:
            if self.process.poll() is not None or time.monotonic() > deadline:
                with open(self.path('log')) as log:
                    reason = log.read()
                self.stop(deleteIntfs=False)
                raise RuntimeError('%s did not start:\n%s' % (self.name, reason))
            time.sleep(0.05)

    def stop(self, deleteIntfs=True):
        """Stop the switch and remove its state."""
        if self.process:
            self.process.terminate()
            try:
                self.process.wait(PATIENCE)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()
            shutil.rmtree(self.stateDir)
            self.process = None
        super().stop(deleteIntfs)

    def connected(self):
        """Whether a controller is connected, or none is needed."""
        if self.failMode == 'standalone':
            return True
        shown = self.weir('show', 'controllers', '--json')
        if shown.returncode != 0:
            return False
        controllers = [c for c in json.loads(shown.stdout) or [] if not c['passive']]
        return not controllers or any(c['connected'] for c in controllers)

    def dpctl(self, command, *args):
        """Run ovs-ofctl on the switch."""
        return self.cmd('ovs-ofctl -O OpenFlow13', command, 'unix:' + self.path('openflow.sock'), *args)

    def attach(self, intf):
        """Add a port to the running switch."""
        self.cmd('ip link set', intf, 'up')
        self.weir('port', 'add', self.portName(self.intf(str(intf)))).check_returncode()

    def detach(self, intf):
        """Remove a port from the running switch."""
        self.weir('port', 'del', str(intf)).check_returncode()

    def weir(self, *args):
        """Run a weir command on this switch."""
        return subprocess.run([self.binary, *args, '--state-dir', self.stateDir], capture_output=True, text=True)

    def path(self, name):
        return os.path.join(self.stateDir, name)

    def portName(self, intf):
        return '%s=%d' % (intf.name, self.ports[intf])


switches = {'weir': WeirSwitch}
