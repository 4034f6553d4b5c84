# yaml-language-server: $schema=profile.schema.json
id: ssh
display_name: Git over SSH
description: Git over SSH, with your own keys
category: source-control

own_keys: ssh

# It has no endpoints. `run` and `create` allow the project's own remotes, and a policy can name more
# with `protocol: git`.
binaries:
  - { path: /usr/bin/git, helpers: [/usr/bin/ssh, /usr/local/bin/ssh] }
  - { path: /usr/local/bin/git, helpers: [/usr/bin/ssh, /usr/local/bin/ssh] }

# Git's ssh talks to the proxy, which checks the real server against your known_hosts.
env:
  GIT_SSH_COMMAND: ssh -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o GlobalKnownHostsFile=/dev/null -o LogLevel=ERROR
