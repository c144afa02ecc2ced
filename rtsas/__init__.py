"""Real-time processor for interferometric synthetic aperture sonar.

The supported interfaces are the `rtsas` command and the files it reads and writes. The modules are internal.
"""

__version__ = "0.1.0"
