# yaml-language-server: $schema=profile.schema.json
id: cargo
display_name: Cargo
description: Rust crates (download only)
category: packages

endpoints:
  - { host: index.crates.io, port: 443, protocol: rest, access: read-only }
  - { host: static.crates.io, port: 443, protocol: rest, access: read-only }
  # `cargo search` and `cargo info`.
  - { host: crates.io, port: 443, protocol: rest, access: read-only }

binaries:
  - /usr/bin/cargo
  - /usr/local/bin/cargo
  # The cargo on the PATH of a rustup install only starts a toolchain's.
  - ~/.rustup/toolchains/*/bin/cargo
  - /usr/local/rustup/toolchains/*/bin/cargo
