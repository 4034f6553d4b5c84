# The providers that `keyfence init` proposes, by the files that a project has and its remotes' hosts.
files:
  npm: [package-lock.json, npm-shrinkwrap.json, yarn.lock, pnpm-lock.yaml, package.json]
  bun: [bun.lock, bun.lockb]
  pypi: [uv.lock, poetry.lock, Pipfile.lock, pdm.lock, requirements.txt, pyproject.toml, setup.py]
  cargo: [Cargo.lock, Cargo.toml]
remotes:
  github: [github.com]
  gitlab: [gitlab.com]
# Folders that hold other people's projects.
skip: [node_modules, target, vendor, venv, dist, build]
