# What the guard knows of a project's files. Patterns are written as in a `.gitignore`.

# Files that cannot be read, unless git tracks them. `hide` and `reveal` in `keyfence.yaml` come after these.
secrets: |
  .env
  .env.*
  .env-*
  .env_*
  .env~
  *.env
  \#.env*
  ..env*.sw?
  .dev.vars
  .dev.vars.*
  .flaskenv
  .secrets
  secrets.json
  secrets.toml
  secrets.yaml
  secrets.yml

  id_dsa
  id_ecdsa
  id_ecdsa_sk
  id_ed25519
  id_ed25519_sk
  id_rsa
  *.jks
  *.kdbx
  *.key
  *.keystore
  *.p12
  *.p8
  *.pfx
  *.ppk

  .git-credentials
  .htpasswd
  .netrc
  .npmrc
  .pgpass
  .pypirc
  .vault-token
  .vault_pass*
  .yarnrc.yml
  /auth.json
  **/.bundle/config
  **/.cargo/credentials*
  **/.docker/config.json

  .boto
  .s3cfg
  credentials
  credentials.csv
  *credentials.json
  *accessKeys.csv
  client_secret*.json
  *service[-_]account*.json
  serviceAccount*.json
  local.settings.json
  kubeconfig
  *.kubeconfig
  **/.kube/config

  *.tfstate
  *.tfstate.*
  *.tfvars
  *.tfvars.json
  .terraformrc
  credentials.tfrc.json

  !*.example
  !*.sample
  !*.template
  !*.dist
  !*.d.ts
  !example.env
  !sample.env
  !*.tfstate.lock.info
  # A folder called `.env` is a Python environment.
  !*/
  .aws/
  .azure/
  .gnupg/
  .ssh/
  **/.aws/**
  **/.azure/**
  **/.gnupg/**
  **/.ssh/**

# Of the secrets, these keep their plain settings.
dotenv: |
  .env*
  *.env
  .dev.vars*
  .flaskenv

# These keep their plain settings, and lose the other lines.
trimmed: |
  .npmrc

# These read as empty, since a tool would stop at a file that it cannot open.
emptied: |
  .netrc
  .pypirc
  .yarnrc.yml
  **/.bundle/config

# These lists of MCP servers keep all but their secret values.
mcp: |
  .mcp.json
  /mcp.json
  **/.*/**/mcp.json

# These are secrets if they hold a private key, or in one of the forms above a secret value.
suspects: |
  .envrc
  .envrc.*
  .mcp.json
  /mcp.json
  **/.*/**/mcp.json
  *.asc
  *.pem

# The same, outside ignored folders, where there may be too many to read.
less_likely: |
  *
  !*.*
  *.crt
  *.json
  *.txt

# Files that tools on the host run, or take commands from, without being asked.
autorun: |
  .envrc
  .envrc.*
  .bashrc
  .bash_profile
  .zshrc
  .profile
  .exrc
  .nvim.lua
  .nvimrc
  .dir-locals.el
  .gdbinit
  .lldbinit
  .ripgreprc
  keyfence.yaml
  .mcp.json
  opencode.json
  opencode.jsonc
  .aider.conf.yml
  mise.toml
  mise.*.toml
  .mise.toml
  .mise.*.toml
  .pre-commit-config.yaml
  lefthook*.yml
  .lefthook*.yml
  .pnpmfile.cjs
  .npmrc
  .yarnrc
  .yarnrc.yml
  *.code-workspace
  .devcontainer.json
  rust-toolchain
  rust-toolchain.toml
  **/.cargo/config
  **/.cargo/config.toml
  **/.claude/settings*.json
  **/.claude/agents/**
  **/.claude/commands/**
  **/.claude/hooks/**
  **/.claude/skills/**
  **/.codex/**
  **/.cursor/*.json
  **/.devcontainer/**
  **/.gemini/settings.json
  **/.gemini/commands/**
  **/.githooks/**
  **/.husky/**
  **/.idea/watcherTasks.xml
  **/.idea/runConfigurations/**
  **/.opencode/plugin*/**
  **/.opencode/tool*/**
  **/.pi/**
  **/.vscode/launch.json
  **/.vscode/mcp.json
  **/.vscode/settings.json
  **/.vscode/tasks.json
  **/.zed/*.json
  # Under these names a link would stand for the folder.
  .cargo
  .claude
  .codex
  .cursor
  .devcontainer
  .gemini
  .githooks
  .husky
  .idea
  .opencode
  .pi
  .vscode
  .zed
  **/.claude/agents
  **/.claude/commands
  **/.claude/hooks
  **/.claude/skills
  **/.gemini/commands
  **/.idea/runConfigurations
  **/.opencode/plugin*
  **/.opencode/tool*

# Folders that package managers and compilers fill. Where git ignores one, it is not looked into.
packages: [.gradle, .mypy_cache, .nox, .pnpm-store, .tox, __pycache__, _deps, bower_components, node_modules,
           site-packages, target, vendor]
