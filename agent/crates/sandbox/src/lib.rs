//! Makes sandboxes: cgroup, namespaces, root filesystem, Landlock and seccomp.
