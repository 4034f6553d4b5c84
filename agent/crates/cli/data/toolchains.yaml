# How language toolchains lie under a user's home, for `--with toolchains`.
#
# A toolchain:
#   roots      Where it may be. Each that exists is used. A root may start with `~` or `$VARIABLE`.
#   mark       A path that makes a root of any folder whose `bin` is on PATH.
#   read       What to grant beneath a root, read-only. Caches are not listed, and so are the sandbox's own.
#   omit       Files within those that may hold a token, or get in the way.
#   commands   The folders behind its shims, where a profile's binaries are looked for.
#   closed     Its links stay within it, so they need not be followed one by one.
#   env        Variables that lead it there from another home. `{root}` is the first root.
#   copy       Settings to copy to the same place in the sandbox's home, or only one TOML table of them.
#   pointer    A file to write at the root's place in the sandbox's home, holding the root's path.
#   own        A cache beneath the root whose path projects record. Inside, that path leads into the sandbox's home.
#   write      Files to write into the sandbox's home, each with its text.
toolchains:
  rustup:
    roots: [$RUSTUP_HOME, ~/.rustup]
    read: [toolchains, toolchains/*, update-hashes, settings.toml]
    commands: [toolchains/*/bin]
    env: { RUSTUP_HOME: "{root}" }
  nvm:
    roots: [$NVM_DIR, ~/.nvm, ~/.config/nvm]
    read: [versions, alias, nvm.sh, nvm-exec]
    omit: [versions/node/*/etc/npmrc]
    commands: [versions/node/*/bin]
    env: { NVM_DIR: "{root}" }
  fnm:
    roots: [$FNM_DIR, ~/.local/share/fnm, ~/.fnm]
    read: [node-versions, aliases]
    omit: [node-versions/*/installation/etc/npmrc]
    commands: [node-versions/*/installation/bin]
    env: { FNM_DIR: "{root}" }
  volta:
    roots: [$VOLTA_HOME, ~/.volta]
    read: [bin, layout.v*, tools/image, tools/inventory, tools/shared, tools/user]
    omit: [tools/image/node/*/etc/npmrc]
    commands: [tools/image/*/*/bin, tools/image/packages/@*/*/bin]
    closed: true
    env: { VOLTA_HOME: "{root}" }
  pnpm:
    roots: [$PNPM_HOME, ~/.local/share/pnpm]
    read: [global, nodejs, .tools]
    commands: [global/*/node_modules/.bin, nodejs/*/bin]
    own: store
    write: { ~/.config/pnpm/rc: "store-dir={root}/store\n" }
  bun:
    roots: [$BUN_INSTALL, ~/.bun]
    read: [bin, install/global/node_modules]
  mise:
    roots: [$MISE_DATA_DIR, ~/.local/share/mise]
    read: [installs, plugins, shims]
    omit: [installs/node/*/etc/npmrc, installs/python/*/pip.conf]
    commands: [installs/*/latest/bin, installs/*/latest/*/bin]
    env: { MISE_DATA_DIR: "{root}", MISE_TRUSTED_CONFIG_PATHS: "{workspace}" }
    copy: [{ path: ~/.config/mise/config.toml, table: tools }, { path: ~/.tool-versions }]
  asdf:
    roots: [$ASDF_DATA_DIR, $ASDF_DIR, ~/.asdf]
    read: [bin, lib, installs, plugins, shims, defaults, version.txt]
    omit: [installs/nodejs/*/etc/npmrc, installs/python/*/pip.conf]
    commands: [installs/*/*/bin]
    env: { ASDF_DATA_DIR: "{root}" }
    copy: [{ path: ~/.tool-versions }]
  pyenv:
    roots: [$PYENV_ROOT, ~/.pyenv]
    read: [bin, libexec, plugins, pyenv.d, shims, version, versions, versions/*]
    # The hook would fail each `pip install`, over shims that it cannot write.
    omit: [versions/*/pip.conf, versions/*/envs/*/pip.conf, pyenv.d/exec/pip-rehash.bash]
    commands: [versions/*/bin]
    env: { PYENV_ROOT: "{root}" }
  uv:
    roots: [$UV_PYTHON_INSTALL_DIR, ~/.local/share/uv/python]
    read: [.]
    commands: ["*/bin"]
    env: { UV_PYTHON_INSTALL_DIR: "{root}" }
  pip --user:
    roots: [~/.local/lib/python3*/site-packages]
    read: [.]
    pointer: host-packages.pth
  conda:
    roots: [~/miniconda3, ~/anaconda3, ~/miniforge3, ~/mambaforge, ~/micromamba, ~/.conda, $CONDA_PREFIX]
    mark: conda-meta
    read: [bin, condabin, sbin, lib, libexec, include, share, ssl, conda-meta, envs, etc/profile.d,
           compiler_compat, "*-conda-linux-gnu"]
    # An environment keeps its variables in `state` and in its activation scripts.
    omit: [conda-meta/state, envs/*/conda-meta/state, envs/*/etc/conda, envs/*/.condarc, envs/*/pip.conf]
    closed: true
  go:
    roots: [$GOROOT, ~/sdk/go1*]
    mark: pkg/tool
    read: [api, bin, lib, misc, pkg, src, go.env, VERSION]
  java:
    roots: [$JAVA_HOME]
    mark: lib/jvm.cfg
    read: [bin, conf, include, jmods, lib, release]
  sdkman:
    roots: [$SDKMAN_DIR, ~/.sdkman]
    read: [candidates]
    omit: [candidates/maven/*/conf/settings.xml]
    closed: true
  homebrew:
    roots: [$HOMEBREW_PREFIX, /home/linuxbrew/.linuxbrew, ~/.linuxbrew]
    read: [bin, sbin, Cellar, Caskroom, opt, lib, libexec, include, share, etc/ca-certificates, etc/openssl*]
    closed: true
  nix:
    # Not the daemon's socket in /nix/var, which would build and fetch outside the sandbox.
    roots: [/nix/store]
    read: [.]
    closed: true

# What a program in any other `bin` may need beside that folder.
beside: [lib, lib64, libexec, include, share, pyvenv.cfg]

# Folders on PATH that need nothing: the distribution's own, and Windows's under WSL.
skip: [/bin, /sbin, /usr/bin, /usr/sbin, /usr/games, "/mnt/?/**"]

# Variables that choose a version or say where a tool is, and are passed on if set.
variables:
  - ASDF_*_VERSION
  - CONDA_DEFAULT_ENV
  - CONDA_PREFIX
  - EDITOR
  - GOROOT
  - GOTOOLCHAIN
  - JAVA_HOME
  - MISE_*_VERSION
  - PYENV_VERSION
  - RUSTUP_TOOLCHAIN
  - VIRTUAL_ENV
  - VISUAL

# Where tools that the sandbox installs for itself go, beneath its own home.
path: [.cargo/bin, go/bin, .bun/bin, .gem/bin]
prefixes: { NPM_CONFIG_PREFIX: .local, GEM_HOME: .gem }
