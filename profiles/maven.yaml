# yaml-language-server: $schema=profile.schema.json
id: maven
display_name: Maven
description: Maven Central (download only)
category: packages

endpoints:
  - { host: repo.maven.apache.org, port: 443, protocol: rest, access: read-only }
  - { host: repo1.maven.org, port: 443, protocol: rest, access: read-only }

# A project's own `mvnw` starts Java too. There is no credential to protect, so Java itself is listed.
binaries:
  - /usr/bin/mvn
  - /usr/bin/java
  - /usr/lib/jvm/*/bin/java
