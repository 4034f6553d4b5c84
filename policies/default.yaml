# What a sandbox gets when no policy is given, and what a policy without a
# `filesystem_policy` gets for its files: the system's programs and settings to
# read, the working directory to write, and no network.
#
# A sandbox always has its own /tmp, /run, /dev, /proc and home (/sandbox).
version: 1

filesystem_policy:
  include_workdir: true
  read_only:
    - /bin
    - /etc
    - /lib
    - /lib32
    - /lib64
    - /opt
    - /sbin
    - /usr
    # Runtimes size their thread pools and heaps by these.
    - /sys/devices/system/cpu
    - /sys/kernel/mm/transparent_hugepage

network_policies: {}
