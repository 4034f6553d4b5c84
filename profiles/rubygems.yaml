# yaml-language-server: $schema=profile.schema.json
id: rubygems
display_name: RubyGems
description: Ruby gems (install only)
category: packages

endpoints:
  - { host: rubygems.org, port: 443, protocol: rest, access: read-only }
  - { host: index.rubygems.org, port: 443, protocol: rest, access: read-only }

# Bundler often runs from a project's own `bin/`. There is no credential to protect, so Ruby itself is listed.
binaries:
  - /usr/bin/ruby*
  - /usr/local/bin/ruby*
