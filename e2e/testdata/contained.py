"""A --custom file that keeps mn from reaching outside its lab."""

import mininet.net

# It would raise the whole machine's limits.
mininet.net.fixLimits = lambda: None


def cleanup():
    """Replaces mn's own, which after an error kills by name and deletes files in /tmp."""
