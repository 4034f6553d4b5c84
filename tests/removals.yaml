# Mechanisms, the edits that take each out, and the end-to-end tests that must then fail.
# `cargo xtask removals` tries them on a copy. An edit's text must occur exactly once in its file.
#
# With its mechanism gone, a probe may get through. Name only tests that would then still reach
# nothing but their own listeners and processes. The list is in order of crate, for short rebuilds.

# agent

- name: environment
  guarantee: no secret
  edits:
    - file: agent/crates/cli/src/host/terminal.rs
      text: PASSED_ON.contains(&name) || name.starts_with("LC_")
      replacement: "!name.is_empty()"
  tests: [main_job::gh_and_git_use_the_token_and_nobody_else_does]

- name: hidden-state
  guarantee: no secret
  edits:
    - file: agent/crates/daemon/src/lib.rs
      text: "hidden: [&paths.state, &paths.run]"
      replacement: "hidden: [&paths.run]"
  tests:
    - containment::files::the_root_a_home_and_the_agents_state_are_never_the_working_directory

- name: copied-streams
  guarantee: no way out
  edits:
    - file: agent/crates/cli/src/session/streams.rs
      text: attached.push(feed(input)?);
      replacement: attached.push(input.into());
  tests: [containment::network::the_hosts_unix_sockets_and_our_own_descriptors_are_out_of_reach]

- name: worker-user
  guarantee: privilege
  edits:
    - file: agent/crates/daemon/src/worker.rs
      text: privilege::become_user(user)?;
      replacement: ""
  tests: &worker
    - containment::privilege::the_process_with_the_secrets_is_confined_and_neither_process_outlives_the_other

- name: worker-seccomp
  guarantee: privilege
  edits:
    - file: agent/crates/daemon/src/worker.rs
      text: seccomp::restrict_worker()?
      replacement: ()
  tests: *worker

- name: worker-landlock
  guarantee: privilege
  edits:
    - file: agent/crates/daemon/src/worker.rs
      text: (DATA.into(), Access::Write)
      replacement: ("/".into(), Access::Write)
  tests: *worker

- name: worker-core
  guarantee: privilege
  edits:
    - file: agent/crates/daemon/src/worker.rs
      text: setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
      replacement: ""
  tests: *worker

- name: sandbox-owner
  guarantee: privilege
  edits:
    - file: agent/crates/daemon/src/sandboxes/mod.rs
      text: caller.owner == 0 || sandbox.owner == caller.owner
      replacement: "true"
  tests: [containment::privilege::a_member_of_the_group_has_only_their_own]

- name: provider-owner
  guarantee: privilege
  edits:
    - file: agent/crates/daemon/src/agent.rs
      text: held.get(&(owner, name.to_owned()))
      replacement: held.values().find(|held| held.live.name() == name)
  tests: [containment::privilege::a_member_of_the_group_has_only_their_own]

- name: state-lock
  guarantee: faults
  edits:
    - file: agent/crates/daemon/src/lib.rs
      text: let _lock = lock(&paths)?;
      replacement: ""
  tests: [faults::adoption::a_second_agent_on_the_same_state_is_refused_and_the_first_carries_on]

# warden

- name: tracepoint-anchors
  guarantee: kernel names the binary
  edits:
    - file: agent/crates/warden/src/sandboxes.rs
      text: self.capture.anchors().collect()
      replacement: Vec::new()
  tests: [faults::adoption::a_killed_agents_sandboxes_live_on_and_are_adopted_whole]

# proxy

- name: masking
  guarantee: no secret
  edits:
    - file: agent/crates/proxy/src/http/forward.rs
      text: injection.masker().cloned()
      replacement: injection.masker().cloned().filter(|_| false)
  tests: [providers::injection::an_echoed_secret_is_masked_in_headers_and_across_chunks]

- name: untagged
  guarantee: kernel names the binary
  edits:
    - file: agent/crates/proxy/src/accept.rs
      text: self.tags.take_at(self.namespace, self.seat, client)
      replacement: |
        self.tags.take_at(self.namespace, self.seat, client).or_else(|| {
            let lineage = keyfence_capture::Lineage::parse(&[0; 128])?;
            Some(keyfence_capture::Tagged { destination: socket.local_addr().ok()?, pid: 0, lineage })
        })
  tests: [faults::adoption::a_sandbox_whose_programs_are_not_in_force_has_no_network]

- name: preload
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/identity/trust.rs
      text: if image.preloaded {
      replacement: if false {
  tests: [containment::identity::a_name_a_copy_or_a_loader_borrows_nothing]

- name: binary-content
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/identity/trust.rs
      text: snapshot.pins.get(&now.path) == Some(&now.digest)
      replacement: snapshot.pins.contains_key(&now.path)
  tests: [containment::identity::a_writable_binary_counts_by_content_and_the_hosts_by_path]

- name: fixed-interpreter
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/identity/mod.rs
      text: "&& self.is_fixed_link(&image.name, image).await\n"
      replacement: "\n"
  tests: [containment::identity::a_script_counts_only_in_its_own_interpreter_as_the_kernel_started_it]

- name: host-agreement
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/http/head.rs
      text: "!is_authority(claimed, destination)"
      replacement: "false"
  tests: &disagreement
    - containment::requests::a_request_that_disagrees_with_itself_is_refused_before_anything_is_sent

- name: server-name-agreement
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/http/head.rs
      text: "!is_host(name, destination)"
      replacement: "false"
  tests: *disagreement

- name: framing
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/http/head.rs
      text: "!session.saw_ambiguous_framing()"
      replacement: "true"
  tests: *disagreement

- name: address-guard
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/upstream/dial.rs
      text: addresses::allowed(resolved, guard)?
      replacement: resolved
  tests:
    - containment::requests::an_upstream_with_a_bad_certificate_or_a_forbidden_address_gets_nothing
    - containment::requests::a_private_address_needs_an_exact_host_or_allowed_ips

- name: upstream-certificate
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/upstream/tls.rs
      text: tls.set_cert_store_builder(store(&X509::stack_from_pem(roots)?)?);
      replacement: tls.set_verify(boring::ssl::SslVerifyMode::NONE);
  tests:
    - containment::requests::an_upstream_with_a_bad_certificate_or_a_forbidden_address_gets_nothing

- name: pool-identity
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/upstream/pool.rs
      text: target.tls.as_ref() == self.tls
      replacement: target.tls.is_some() == self.tls.is_some()
  tests:
    - relay::certificates::a_client_certificate_goes_only_where_its_credential_may
    - relay::certificates::an_endpoints_ca_is_trusted_there_alone_and_only_while_it_is_named

- name: parent-proxy-names
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/upstream/dial.rs
      text: by_name.check(guard).is_ok()
      replacement: "true"
  tests: [relay::addresses::a_parent_proxy_is_given_a_name_only_if_any_address_would_do]

- name: snapshot-per-request
  guarantee: changes hold
  edits:
    - file: agent/crates/proxy/src/flow.rs
      text: "!self.snapshot.is_superseded()"
      replacement: "true"
  tests: [policy::changes::a_change_holds_from_the_next_request_of_an_open_connection]

- name: leases
  guarantee: changes hold
  edits:
    - file: agent/crates/proxy/src/lease.rs
      text: "!self.claim.holds_under(&current)"
      replacement: "false"
  tests: [policy::changes::revoked_tunnels_websockets_and_streams_close_and_others_are_untouched]

- name: refusal-body
  guarantee: refusals explain
  edits:
    - file: agent/crates/proxy/src/refusal.rs
      text: decision.reason.as_deref()
      replacement: Some("refused")
  tests: [main_job::gh_and_git_use_the_token_and_nobody_else_does]

- name: refusal-log
  guarantee: refusals explain
  edits:
    - file: agent/crates/proxy/src/http/exchange.rs
      text: (Some(response.status()), Some(decision))
      replacement: (None, None)
  tests: [insight::logs::the_log_tells_a_sandboxs_story_while_it_runs_and_after]

- name: request-limit
  guarantee: faults
  edits:
    - file: agent/crates/proxy/src/gate.rs
      text: proxy.limits.requests.get()
      replacement: usize::MAX
  tests: [faults::limits::each_limit_refuses_only_the_sandbox_that_reached_it]

# sandbox

- name: network-namespace
  guarantee: no way out
  edits:
    - file: agent/crates/sandbox/src/starter.rs
      text: "libc::CLONE_NEWNET |"
      replacement: ""
    # The agent would now take every caller for a sandbox.
    - file: agent/crates/daemon/src/api/mod.rs
      text: agent.is_sandbox_network(Namespace::of(stream)?)
      replacement: "false"
  tests: [containment::network::a_service_on_the_hosts_loopback_is_out_of_reach]

- name: capture
  guarantee: no way out
  edits:
    - file: agent/crates/warden/src/sandboxes.rs
      text: self.capture.attach(target.as_fd(), record.captured)?;
      replacement: ""
    # Or no sandbox would start.
    - file: agent/crates/sandbox/src/init/mod.rs
      text: check_capture(spec.canary)?;
      replacement: ""
  tests: [containment::network::no_kind_of_socket_gets_past_the_proxy]

- name: capture-check
  guarantee: no way out
  edits:
    - file: agent/crates/sandbox/src/init/mod.rs
      text: check_capture(spec.canary)?;
      replacement: ""
  tests:
    - clients::conditions::cgroup::programs_on_the_wrong_cgroup_are_noticed_before_the_command_starts

- name: socket-filter
  guarantee: no way out
  edits:
    - file: agent/crates/sandbox/src/confine/seccomp.rs
      text: (libc::SYS_socket, unusual.clone()),
      replacement: ""
  tests: [containment::network::no_kind_of_socket_gets_past_the_proxy]

- name: io-uring
  guarantee: no way out
  edits:
    - file: agent/crates/sandbox/src/confine/seccomp.rs
      text: libc::SYS_io_uring_setup,
      replacement: libc::SYS_clone3,
  tests: [containment::network::no_kind_of_socket_gets_past_the_proxy]

- name: ptrace
  guarantee: kernel names the binary
  edits:
    - file: agent/crates/sandbox/src/confine/seccomp.rs
      text: libc::SYS_ptrace,
      replacement: libc::SYS_userfaultfd,
  tests: [containment::processes::no_process_can_be_taken_over_and_none_outside_can_be_touched]

- name: user-namespaces
  guarantee: kernel names the binary
  edits:
    - file: agent/crates/sandbox/src/confine/seccomp.rs
      text: libc::CLONE_NEWUSER,
      replacement: libc::CLONE_NEWNS,
  tests: [containment::processes::no_process_can_be_taken_over_and_none_outside_can_be_touched]

- name: terminal-input
  guarantee: no way out
  edits:
    - file: agent/crates/sandbox/src/confine/seccomp.rs
      text: libc::TIOCSTI,
      replacement: ""
  tests: [containment::processes::a_sandbox_gets_a_terminal_of_its_own_and_cannot_type_into_any]

- name: landlock
  guarantee: no way out
  edits:
    - file: agent/crates/sandbox/src/init/mod.rs
      text: '!landlock::restrict(&rules, Some("/".as_ref()), true)?'
      replacement: "false"
  tests: [containment::files::landlock_holds_where_the_mounts_alone_would_not]

# The host's /var/tmp is in sight, read-only, with only Landlock to guard it.
- name: private-root
  guarantee: no way out
  edits:
    - file: agent/crates/sandbox/src/rootfs/mod.rs
      text: let mut tree = Tree::enter()?;
      replacement: |
        let ungranted = Detached::of_path("/var/tmp".as_ref(), Access::Read)?;
        let mut tree = Tree::enter()?;
        tree.attach(ungranted, "/var/tmp".as_ref())?;
  tests: [containment::network::the_hosts_unix_sockets_and_our_own_descriptors_are_out_of_reach]

- name: callers-rights
  guarantee: privilege
  edits:
    - file: agent/crates/sandbox/src/rootfs/grants.rs
      text: with_file_rights(&spec.caller,
      replacement: "with_file_rights(&crate::User { uid: 0, gid: 0, groups: Vec::new() },"
  tests: [containment::privilege::a_member_cannot_have_the_agent_open_what_they_could_not]

# provider

- name: binary-scope
  guarantee: credential scope
  edits:
    - file: agent/crates/provider/src/inject/binding.rs
      text: "!self.programs.include(holder)"
      replacement: "false"
  tests: [containment::identity::ancestry_gives_reach_and_only_a_fixed_helper_gets_more]

- name: endpoint-scope
  guarantee: credential scope
  edits:
    - file: agent/crates/provider/src/inject/binding.rs
      text: if !here {
      replacement: if false {
  tests:
    - providers::injection::a_credential_with_no_style_resolves_at_all_six_points_where_a_policy_binds_it

- name: fixed-helper
  guarantee: credential scope
  edits:
    - file: agent/crates/provider/src/inject/holder.rs
      text: holder.fixed && (is_script() || is_helper())
      replacement: holder.fixed && is_script() || is_helper()
    # A writable binary is distrusted as well, unless its content is pinned.
    - file: agent/crates/proxy/src/identity/trust.rs
      text: if !fixed && distrust.is_none() {
      replacement: if false {
  tests: [containment::identity::ancestry_gives_reach_and_only_a_fixed_helper_gets_more]

# policy

- name: deny-rules
  guarantee: deny wins
  edits:
    - file: agent/crates/policy/src/engine/decide.rs
      text: "statement.effect != Effect::Allow\n                ||"
      replacement: statement.effect != Effect::Deny &&
  tests:
    - policy::layers::registering_a_profile_again_changes_every_sandbox_and_no_entry_lifts_its_denies

- name: errors-deny
  guarantee: deny wins
  edits:
    - file: agent/crates/policy/src/cedar/question.rs
      text: response.diagnostics().errors().next().is_some()
      replacement: "false"
  tests: [policy::protocols::a_guardrail_that_cannot_be_evaluated_denies]

- name: written-folders
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/daemon/src/sandboxes/life.rs
      text: "self.store.note_written(user, &ready.writable)?;"
      replacement: "self.store.note_written(user, &[])?;"
  tests: [clients::project::planted::links_and_settings_from_an_earlier_run_lead_to_nothing_private]

- name: safe-programs
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/host/exposed.rs
      text: "_ => self.spares(path),"
      replacement: "_ => true,"
  tests: [clients::project::planted::programs_and_libraries_that_a_sandbox_left_on_the_callers_paths_never_run]

- name: project-trust
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/project/file.rs
      text: "approved.is_some_and(|it| it.digest == self.trusted.digest)"
      replacement: "approved.is_some()"
  tests: [clients::project::file::the_file_counts_after_trust_and_until_it_or_its_policy_changes]

- name: git-back-link
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/host/repository.rs
      text: ".as_ref() == Some(&entry)"
      replacement: ".is_some()"
  tests: [clients::project::git::a_rewritten_git_file_wins_no_other_folder]

- name: frozen-settings
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/sandbox/src/rootfs/mod.rs
      text: "settings.iter().try_for_each(|file| tree.freeze(file))?;"
      replacement: "drop(settings);"
  tests: [containment::host::the_agents_settings_cannot_be_changed_from_a_folder_around_them]

- name: spare-etc-recipe
  guarantee: privilege
  edits:
    - file: agent/crates/sandbox/src/rootfs/spare.rs
      text: "recipe == *wanted"
      replacement: "true"
  tests: [containment::launches::the_next_sandbox_sees_each_change_to_the_hosts_etc]

- name: spare-etc-grants
  guarantee: privilege
  edits:
    - file: agent/crates/sandbox/src/rootfs/spare.rs
      text: "mounted == usual"
      replacement: "true"
  tests: [containment::launches::nothing_that_one_sandbox_asked_for_in_etc_reaches_the_next]

- name: spare-etc-sealed
  guarantee: privilege
  edits:
    - file: agent/crates/sandbox/src/rootfs/tree.rs
      text: "self.unsealed.drain(earlier..)"
      replacement: "self.unsealed.drain(earlier..).take(0)"
  tests: [containment::launches::nothing_that_one_sandbox_asked_for_in_etc_reaches_the_next]

- name: second-names
  guarantee: credential scope
  edits:
    - file: agent/crates/sandbox/src/init/examine.rs
      text: "safe_names() != metadata.nlink()"
      replacement: "safe_names() == 0"
  tests: [containment::identity::a_users_own_program_with_two_names_is_trusted_until_it_is_changed_through_one]

# git

- name: own-remotes
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/remotes.rs
      text: "noted.contains(&remote.to_string())"
      replacement: "noted.contains(&remote.to_string()) || true"
  tests:
    - clients::git::https::a_remote_that_a_sandbox_could_have_added_counts_only_once_it_is_trusted

- name: signing-settings
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/host/git_signing.rs
      text: "!exposed.spares(file)"
      replacement: "!exposed.spares(file) && false"
  tests:
    - clients::git::signing::no_program_or_setting_that_a_sandbox_could_write_is_used_to_sign

- name: signing-program
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/keeper/tool.rs
      text: "exposed.safe_program(program.to_str()?)"
      replacement: "Exposed::default().safe_program(program.to_str()?)"
  tests:
    - clients::git::signing::no_program_or_setting_that_a_sandbox_could_write_is_used_to_sign

- name: written-known-hosts
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/keeper/tool.rs
      text: "ensure!(exposed.spares(path),"
      replacement: "ensure!(exposed.spares(path) || true,"
  tests:
    - clients::git::ssh::a_server_that_the_user_does_not_know_gets_no_login

- name: revoked-host-key
  guarantee: credential scope
  edits:
    - file: agent/crates/cli/src/keeper/ssh.rs
      text: "!revoked.contains(key)"
      replacement: "!revoked.contains(key) || true"
  tests:
    - clients::git::ssh::a_server_that_the_user_does_not_know_gets_no_login

- name: fast-forward-proof
  guarantee: pushes by ref
  edits:
    - file: agent/crates/proxy/src/git/judge.rs
      text: "if !is_fast_forward {"
      replacement: "if !is_fast_forward && false {"
  tests:
    - clients::git::https::an_agents_branch_is_pushed_and_proposed_and_nothing_else_changes
    - clients::git::ssh::an_agents_branch_is_pushed_and_nothing_else_changes

- name: remote-ancestry
  guarantee: pushes by ref
  edits:
    - file: agent/crates/proxy/src/git/inquiry.rs
      text: "objects == 0"
      replacement: "objects < u32::MAX"
  tests:
    - clients::git::https::an_agents_branch_is_pushed_and_proposed_and_nothing_else_changes
    - clients::git::ssh::an_agents_branch_is_pushed_and_nothing_else_changes

- name: push-options
  guarantee: pushes by ref
  edits:
    - file: agent/crates/proxy/src/git/judge.rs
      text: "options: commands.options.clone()"
      replacement: "options: Vec::new()"
  tests:
    - clients::git::https::an_agents_branch_is_pushed_and_proposed_and_nothing_else_changes
    - clients::git::ssh::an_agents_branch_is_pushed_and_nothing_else_changes

- name: held-pack
  guarantee: faults
  edits:
    - file: agent/crates/proxy/src/git/history.rs
      text: "return pack.len() < MOST_BYTES"
      replacement: "return true"
  tests:
    - clients::git::https::a_pack_of_a_gigabyte_passes_in_bounded_memory

- name: ssh-command
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/ssh/command.rs
      text: "path.filter(|path| is_plain(path))"
      replacement: "path.filter(|path| is_plain(path) || true)"
  tests:
    - clients::git::ssh::only_gits_own_commands_pass_and_only_for_git

- name: ssh-binary
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/ssh/relay.rs
      text: "keys.admit(holder)?;"
      replacement: "let _ = keys.admit(holder);"
  tests:
    - clients::git::ssh::only_gits_own_commands_pass_and_only_for_git

- name: ssh-lease
  guarantee: changes hold
  edits:
    - file: agent/crates/proxy/src/ssh/relay.rs
      text: "decide(&self.flow, snapshot, &self.holder, &self.request)"
      replacement: "true || decide(&self.flow, snapshot, &self.holder, &self.request)"
  tests:
    - clients::git::ssh::a_session_ends_when_its_provider_is_detached

- name: host-key
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/ssh/remote.rs
      text: "known.key_data() == key.key_data()"
      replacement: "known.algorithm() == key.algorithm()"
  tests:
    - clients::git::ssh::a_server_that_the_user_does_not_know_gets_no_login

- name: only-commits-signed
  guarantee: credential scope
  edits:
    - file: agent/crates/proxy/src/http/signing.rs
      text: "git::describe_object(&object)"
      replacement: "git::describe_object(&object).or(Some(String::new()))"
  tests:
    - clients::git::signing::nothing_but_a_commit_or_a_tag_is_signed

- name: app-repositories
  guarantee: credential scope
  edits:
    - file: agent/crates/provider/src/refresh/github_app.rs
      text: "if scope.is_empty() {"
      replacement: "if false {"
  tests:
    - clients::git::app::an_app_mints_tokens_for_the_projects_repository_alone

- name: lfs-upload
  guarantee: pushes by ref
  edits:
    - file: agent/crates/policy/src/body/git.rs
      text: "Some(\"upload\") => only(Action::Upload)"
      replacement: "Some(\"upload\") => only(Action::Fetch)"
  tests:
    - clients::git::https::lfs_objects_follow_the_rules_of_their_repository

- name: guard-covers
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/sentry/mod.rs
      text: "secrets.iter().try_for_each("
      replacement: "secrets.iter().take(0).try_for_each("
  tests: [guard::secrets::no_link_copy_or_rename_gets_at_a_secret_or_loses_it]

- name: guard-pins
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/sentry/covers.rs
      text: "if !is_fixed {"
      replacement: "if !is_fixed && false {"
  tests: [guard::secrets::no_link_copy_or_rename_gets_at_a_secret_or_loses_it]

- name: guard-held-opens
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/sentry/watch.rs
      text: "self.may_open(&path, &file)?"
      replacement: "(self.may_open(&path, &file)? || true)"
  tests: [guard::secrets::a_secret_stays_hidden_when_the_host_saves_it_or_writes_a_new_one]

- name: guard-host-writes
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/sentry/watch.rs
      text: "event.pid() == 0"
      replacement: "event.pid() < 0"
  tests: [guard::secrets::a_secret_stays_hidden_when_the_host_saves_it_or_writes_a_new_one]

- name: guard-precedent
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/survey/entry.rs
      text: "was_public ||"
      replacement: "true || was_public ||"
  tests: [guard::secrets::nothing_that_one_run_leaves_makes_the_next_show_a_secret]

- name: guard-config-secrets
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/sentry/screen.rs
      text: "self.hosts_config(path)?.without_secrets(&self.rules)"
      replacement: "Some(self.hosts_config(path)?)"
  tests: [guard::secrets::no_link_copy_or_rename_gets_at_a_secret_or_loses_it]

- name: guard-mistaken-file
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/cli/src/project/run.rs
      text: "file::may_hide(&place.project)"
      replacement: "false"
  tests: [guard::secrets::a_mistake_in_the_projects_file_does_not_show_what_it_was_to_hide]

- name: guard-vital
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/sandbox/src/init/serve.rs
      text: "if vital.contains("
      replacement: "if false && vital.contains("
  tests: [guard::secrets::the_sandbox_cannot_touch_the_guard_and_ends_without_it]

- name: guard-private-files
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/git/layout.rs
      text: "_ => return Treatment::Private,"
      replacement: "_ => return Treatment::Shared,"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-settings
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/git/config.rs
      text: "known.text.matches(&shape)"
      replacement: "known.text.matches(&shape) || true"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-head
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/screen.rs
      text: "Kind::Head if !small::is_head(&content)"
      replacement: "Kind::Head if !small::is_head(&content) && false"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-frozen
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/mod.rs
      text: "frozen.iter().try_for_each("
      replacement: "frozen.iter().take(0).try_for_each("
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-vacant
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/mod.rs
      text: "guard.vacant.iter())"
      replacement: "guard.vacant.iter().take(0))"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-new-submodules
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/screen.rs
      text: "|entry| !is_guarded(entry)"
      replacement: "|_| false"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-rebase-steps
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/screen.rs
      text: "small::without_commands(&content)"
      replacement: "content"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-locks
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/git/layout.rs
      text: "{ Treatment::Lock }"
      replacement: "{ Treatment::Shared }"
  tests: [guard::planted::the_hosts_own_locks_and_worktrees_are_out_of_reach]

- name: guard-worktrees
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/folders.rs
      text: "self.ours.contains(folder)"
      replacement: "self.ours.contains(folder) || true"
  tests: [guard::planted::the_hosts_own_locks_and_worktrees_are_out_of_reach]

- name: guard-index-paths
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/screen.rs
      text: "index.oddity()"
      replacement: "index.oddity().filter(|_| false)"
  tests: [guard::planted::an_index_cannot_make_the_host_write_into_its_repository]

- name: guard-set-aside
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/history/review.rs
      text: "entry.has_content(&content) ||"
      replacement: "true || entry.has_content(&content) ||"
  tests: [guard::autorun::what_git_would_not_show_is_set_aside_until_it_is_accepted, guard::autorun::an_index_that_vouches_for_a_changed_file_does_not_hide_it]

- name: guard-redaction
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/sentry/covers.rs
      text: "stand_in.write_all_at(shown.as_bytes(), 0)?;"
      replacement: "let shown = format!(\"{shown}{text}\"); stand_in.write_all_at(shown.as_bytes(), 0)?;"
  tests: [guard::secrets::no_link_copy_or_rename_gets_at_a_secret_or_loses_it]

- name: guard-aliases
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/survey/entry.rs
      text: "let is_alias = !aliased.is_empty()"
      replacement: "let is_alias = false"
  tests: [guard::secrets::no_link_copy_or_rename_gets_at_a_secret_or_loses_it]

- name: guard-keys-by-content
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/known.rs
      text: 'label.contains("PRIVATE KEY")'
      replacement: 'label.is_empty()'
  tests: [guard::secrets::no_link_copy_or_rename_gets_at_a_secret_or_loses_it]

- name: guard-mcp-lists
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/mcp.rs
      text: "shown != real ||"
      replacement: "shown != real && false ||"
  tests: [guard::secrets::a_list_of_mcp_servers_keeps_all_but_its_secrets]

- name: guard-saved-by-rename
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/sentry/watch.rs
      text: "open().is_ok_and("
      replacement: "false && open().is_ok_and("
  tests: [guard::secrets::a_list_of_mcp_servers_keeps_all_but_its_secrets]

- name: guard-remotes
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/git/config.rs
      text: "place.is_some_and(|place| place.splitn(2, '@').all(is_plain))"
      replacement: "place.is_none_or(|place| place.splitn(2, '@').all(is_plain))"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-passages
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/survey/entry.rs
      text: "self.is_named(path).then("
      replacement: "false.then("
  tests: [guard::autorun::hooks_are_followed_into_a_package_folder_and_through_a_swapped_folder]

- name: guard-redo
  guarantee: a run can be undone
  edits:
    - file: agent/crates/guard/src/history/undo.rs
      text: "ledger.add(command, now.digest)"
      replacement: "ledger.add(command, then.digest)"
  tests: [guard::undo::undoing_an_undo_brings_back_the_run_and_the_users_later_edits]

- name: guard-objects
  guarantee: a run can be undone
  edits:
    - file: agent/crates/guard/src/sentry/folders.rs
      text: "file.metadata()?.nlink() == 1"
      replacement: "file.metadata()?.nlink() > 0"
  tests: [guard::undo::an_undo_puts_back_all_that_a_sandbox_could_destroy]

- name: guard-hidden-history
  guarantee: a run can be undone
  edits:
    - file: agent/crates/guard/src/history/mod.rs
      text: "all.canonicalize().ok()"
      replacement: "all.canonicalize().ok().filter(|_| false)"
  tests: [guard::undo::an_undo_puts_back_all_that_a_sandbox_could_destroy]

- name: guard-tracked-secrets
  guarantee: a project's secrets stay out
  edits:
    - file: agent/crates/guard/src/sentry/screen.rs
      text: "if claims(&index)"
      replacement: "if false && claims(&index)"
  tests: [guard::secrets::no_link_copy_or_rename_gets_at_a_secret_or_loses_it]

- name: guard-nesting
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/folders.rs
      text: "if nests {"
      replacement: "if nests && false {"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-common-folder
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/screen.rs
      text: "spot.role == Role::Worktree && content == b\"../..\\n\""
      replacement: "true"
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-pointers
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/sentry/folders.rs
      text: "None if name.eq_ignore_ascii_case(\".git\") => Treatment::Screened(Kind::Pointer),"
      replacement: ""
  tests: [guard::planted::no_way_of_planting_a_command_in_a_repository_reaches_the_hosts_git]

- name: guard-new-repositories
  guarantee: nothing planted runs
  edits:
    - file: agent/crates/guard/src/history/review.rs
      text: "Part::Git => self.in_git_folder(&path, item),"
      replacement: "Part::Git => None,"
  tests: [guard::autorun::a_repository_that_the_sandbox_made_is_left_harmless_and_usable]

- name: ask-same-body
  guarantee: an approval is for what was shown
  edits:
    - file: agent/crates/proxy/src/http/plea.rs
      text: "digest.update(self.body.as_deref().unwrap_or_default());"
      replacement: ""
  tests: [policy::asking::an_answer_holds_for_the_retry_of_that_very_request]

- name: ask-same-headers
  guarantee: an approval is for what was shown
  edits:
    - file: agent/crates/proxy/src/http/plea.rs
      text: ".filter(|header| !is_per_attempt(header))"
      replacement: ".filter(|header| is_per_attempt(header))"
  tests: [policy::asking::an_answer_holds_for_the_retry_of_that_very_request]

- name: ask-once
  guarantee: an approval is for what was shown
  edits:
    - file: agent/crates/proxy/src/desk.rs
      text: "answer == Answer::Deny || case.question.serves_all"
      replacement: "true"
  tests: [policy::asking::a_request_waits_unsent_and_one_approval_sends_what_was_shown_once]

- name: ask-escaped
  guarantee: an approval is for what was shown
  edits:
    - file: agent/crates/cli/src/render/request.rs
      text: "escape(line).into_owned()"
      replacement: "line.clone()"
  tests: [policy::asking::a_request_waits_unsent_and_one_approval_sends_what_was_shown_once]

- name: ask-no-swap
  guarantee: an approval is for what was shown
  edits:
    - file: agent/crates/cli/src/top/requests.rs
      text: "|| self.chosen.is_none()"
      replacement: "|| self.chosen().is_none()"
  tests: [clients::tools::asking::top_shows_all_of_a_request_and_never_swaps_it_under_a_key]

- name: ask-rules
  guarantee: an approval is for what was shown
  edits:
    - file: agent/crates/policy/src/engine/decide.rs
      text: "if let Some(call) = &tally.held {"
      replacement: "if let Some(call) = &tally.held.filter(|_| false) {"
  tests: [policy::asking::ask_rules_hold_chosen_requests_and_show_what_they_mean_and_carry]

- name: ask-bound
  guarantee: faults
  edits:
    - file: agent/crates/proxy/src/desk.rs
      text: "cases.len() < QUESTIONS"
      replacement: "cases.len() <= QUESTIONS"
  tests: [policy::asking::questions_are_bounded_and_only_their_owner_sees_them]

- name: ask-global
  guarantee: deny wins
  edits:
    - file: agent/crates/policy/src/engine/mod.rs
      text: "asking: !self.frozen"
      replacement: "asking: true"
  tests: [policy::asking::a_deny_rule_a_guardrail_and_the_global_policy_are_never_asked_about]

- name: ask-own-services
  guarantee: no way out
  edits:
    - file: agent/crates/policy/src/engine/slice.rs
      text: "engine.asking && !(destination.is_host_gateway() && granting.is_empty())"
      replacement: "engine.asking"
  tests: [policy::asking::a_deny_rule_a_guardrail_and_the_global_policy_are_never_asked_about]

- name: notify-planted
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/keeper/notify.rs
      text: "tool::spared(&path, exposed)?;"
      replacement: ""
  tests: [clients::tools::asking::the_owner_is_told_on_their_desktop_and_by_a_command_that_no_sandbox_wrote]

- name: command-planted
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/keeper/commands.rs
      text: "person::with_their_rights(|| check_named(line, exposed))?;"
      replacement: ""
  tests: [clients::secrets::commands::nothing_that_a_sandbox_could_write_is_run_or_read]

- name: save-trusted
  guarantee: trusts nothing written
  edits:
    - file: agent/crates/cli/src/project/save.rs
      text: "!exists || before.is("
      replacement: "true || before.is("
  tests: [clients::tools::asking::a_saved_rule_holds_in_the_next_run_and_vouches_for_nothing_else]

- name: grants-end
  guarantee: changes hold
  edits:
    - file: agent/crates/daemon/src/sandboxes/loans.rs
      text: "due.iter().for_each(|loan| record.take_back(&loan.lent));"
      replacement: ""
  tests: [policy::grants::an_end_closes_what_is_open_is_logged_and_spares_what_was_not_lent, policy::grants::grants_and_their_ends_survive_a_restart]

- name: token-budget
  guarantee: budgets
  edits:
    - file: agent/crates/proxy/src/http/spend.rs
      text: "flow.gate.max_tokens()"
      replacement: "None"
  tests: [budgets::tokens::replies_are_counted_by_model_until_the_budget_is_spent_and_it_can_be_raised]

- name: unread-usage
  guarantee: budgets
  edits:
    - file: agent/crates/proxy/src/meter/tab.rs
      text: "if self.estimates {"
      replacement: "if false {"
  tests: [budgets::tokens::an_unreadable_or_cut_off_reply_is_not_free_but_a_refused_request_is]

- name: rate-limit
  guarantee: budgets
  edits:
    - file: agent/crates/proxy/src/meter/mod.rs
      text: "if !charges.is_empty() {"
      replacement: "if false {"
  tests: [budgets::rates::a_limit_holds_past_a_wider_rule_a_change_and_a_restart_and_has_room_again_in_time]
