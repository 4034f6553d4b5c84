# The user's global git settings that come into a sandbox, as lower-case `section.subsection.key`.

# For every sandbox.
identity: [user.name, user.email, author.*, committer.*]

# With `--with git`. Nothing here holds a credential, fetches one, or signs.
everyday:
  - add.*
  - advice.*
  - alias.*
  - am.*
  - apply.*
  - blame.*
  - branch.{autosetupmerge,autosetuprebase,sort}
  - checkout.*
  - clean.*
  - color.*
  - column.*
  - commit.{cleanup,status,verbose}
  - core.{abbrev,autocrlf,commentchar,editor,eol,pager,quotepath,safecrlf,whitespace}
  - delta.*
  - diff.*
  - fetch.*
  - filter.lfs.*
  - format.pretty
  - grep.*
  - help.autocorrect
  - i18n.*
  - init.defaultbranch
  - interactive.*
  - log.{abbrevcommit,date,decorate,follow,mailmap}
  - merge.*
  - pager.*
  - pretty.*
  - pull.*
  - push.{autosetupremote,default,followtags}
  - rebase.*
  - rerere.*
  - sequence.editor
  - stash.*
  - status.*
  - submodule.recurse
  - tag.sort
  - user.useconfigonly
  - versionsort.*

# Settings that name a file, which is copied. The value is its name in `~/.config/git` where it is not set.
files:
  core.excludesfile: ignore
  core.attributesfile: attributes
  commit.template: null

# An everyday setting stays out if its value has one of these, as an alias might.
suspicious: [api_key, apikey, api-key, authorization, bearer, credential, extraheader, password, secret, token]
