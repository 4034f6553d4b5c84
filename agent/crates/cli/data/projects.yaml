# The providers that `keyfence init` proposes, by the files that a project has and its remotes' hosts.
files:
  npm: [package-lock.json, npm-shrinkwrap.json, yarn.lock, pnpm-lock.yaml, package.json]
  bun: [bun.lock, bun.lockb]
  pypi: [uv.lock, poetry.lock, Pipfile.lock, pdm.lock, requirements.txt, pyproject.toml, setup.py]
  cargo: [Cargo.lock, Cargo.toml]
  go: [go.sum, go.mod]
  maven: [pom.xml]
  rubygems: [Gemfile.lock, Gemfile]
# How a project's files name a private registry.
#   public    The hosts that are not one.
#   sources   In these `files`, a line with one of the `keys` has a URL. The registry is what comes before
#             one of the `ends`, or all of it if there are none. npm puts a package's name before `/-/`.
#   mixed     Text that shows that other packages still come from the public registry.
registries:
  npm:
    public: [registry.npmjs.org, registry.yarnpkg.com]
    sources:
      - files: [package-lock.json, npm-shrinkwrap.json, yarn.lock, pnpm-lock.yaml]
        keys: [resolved, "tarball:"]
        ends: [/-/, /download/@]
      - { files: [.npmrc], keys: [registry=, "registry ="] }
    mixed: [":registry"]
  pypi:
    public: [pypi.org, pypi.python.org]
    sources:
      - files: [uv.lock, poetry.lock, Pipfile.lock, pyproject.toml, requirements.txt]
        keys: ["registry =", "url =", '"url":', index-url, "-i "]
        ends: [/simple]
    mixed: [extra-index-url, "[package.source]", "[[tool.uv.index]]", "[[tool.poetry.source]]"]
remotes:
  github: [github.com]
  gitlab: [gitlab.com]
# Folders that hold other people's projects.
skip: [node_modules, target, vendor, venv, dist, build]
