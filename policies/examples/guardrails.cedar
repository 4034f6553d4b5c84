// An operator's guardrails bind every sandbox, whatever its policy allows.

@id("no-mail")
forbid (principal, action == Action::"connect", resource)
when { [25, 465, 587].contains(resource.port) };

// Naming the host keeps inspection from being forced on connections to other hosts.
@id("no-deleting-on-github")
forbid (principal, action == Action::"request", resource)
when { resource.host == "api.github.com" && context.method == "DELETE" };
