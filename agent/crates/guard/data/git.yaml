# What a sandbox may pass to the host through a repository's own folder. All else stays in the sandbox.

# Files that hold only data, from which git takes no command. `HEAD`, the index, the config and a rebase's
# list of steps are not here: those are read first, and the host gets what is harmless in them.
shared:
  - "*_HEAD"
  - "*_{EDITMSG,MSG}"
  - "{AUTO_MERGE,MERGE_AUTOSTASH,MERGE_MODE}"
  - "{gc.log,gc.pid,packed-refs,packed-refs.new,shallow}"
  - "info/refs*"
  - "{lfs,logs,objects,rebase-apply,rebase-merge,refs,reftable,rr-cache,sequencer}/**"

# Except these, which name a program, its arguments or another repository.
private:
  - "objects/info/*alternates*"
  - "rebase-apply/apply-opt*"
  - "rebase-merge/{git-rebase-todo,strategy}*"
  - "sequencer/opts*"

# What `git init` leaves in a new repository, and need not be set aside.
inert: [description, hooks/*.sample, info/exclude]

# The settings that reach the host, as `section.subsection.key`, by what their value must be.
settings:
  # Only in a repository that a sandbox has made.
  format: ["core.{bare,filemode,ignorecase,logallrefupdates,repositoryformatversion,symlinks}",
           "extensions.{objectformat,refstorage}"]
  text:
    - branch.*.{gh-merge-base,merge,rebase,vscode-merge-base}
    - pull.{ff,rebase}
    - push.autosetupremote
    - remote.*.{gh-resolved,prune,tagopt}
    - submodule.*.active
    - user.{email,name}
  # The name of a remote that has a URL. Git takes any other for a folder, whose hooks a push would run.
  remote: ["branch.*.{pushremote,remote}"]
  # On another machine, for the same reason, and only where the user had none.
  url: [remote.*.url, submodule.*.url]
  # Into `refs/remotes`.
  refspec: [remote.*.fetch]

# Settings of the host's that a sandbox does not see. Nor does it see a login within a URL.
withheld: ["*.{cookiefile,extraheader}", "*{password,secret,token,smtppass}", "credential.*"]
