# What is never granted unless the user names it. Nor is a folder that holds one of these paths, which
# rules out the home itself, `~/.config` and `~/.local/share`.
paths:
  - ~/.aider/oauth-keys.env
  - ~/.aws
  - ~/.azure
  - ~/.bash_history
  - ~/.bundle/config
  - ~/.bunfig.toml
  - ~/.cache/huggingface/token
  - ~/.cargo/config.toml
  - ~/.cargo/credentials
  - ~/.cargo/credentials.toml
  - ~/.claude.json
  - ~/.claude/.credentials.json
  - ~/.codex/auth.json
  - ~/.condarc
  - ~/.config/gcloud
  - ~/.config/gh
  - ~/.config/git/credentials
  - ~/.config/pip
  - ~/.copilot/config.json
  - ~/.docker/config.json
  - ~/.gem/credentials
  - ~/.gemini/.env
  - ~/.gemini/oauth_creds.json
  - ~/.git-credentials
  - ~/.gnupg
  - ~/.gradle/gradle.properties
  - ~/.kube/config
  - ~/.local/share/keyrings
  - ~/.local/share/opencode/auth.json
  - ~/.local/share/uv/credentials
  - ~/.local/state/keyfence
  - ~/.m2/settings.xml
  - ~/.mozilla
  - ~/.netrc
  - ~/.npmrc
  - ~/.password-store
  - ~/.pgpass
  - ~/.pi/agent/auth.json
  - ~/.pypirc
  - ~/.ssh
  - ~/.vault-token
  - ~/.yarnrc.yml

# Names that are left out of a folder of programs or of an agent's files, unless they are executable.
names: [".env", ".env.*", "*.env", .git, .netrc, .npmrc, .pypirc, "*.key", "*.pem", "id_*", auth.json,
        "credentials", "credentials.*", .credentials.json, "*.token", "secrets.*"]
