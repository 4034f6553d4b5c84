//! What a strict verifier makes of our certificates.

use keyfence_tests::{Agent, Mock, requires_clients};

use crate::daily::start_offline;
use crate::support::Scene;

#[test]
fn certificates_pass_strict_verification() {
    requires_clients!(root, "openssl");
    let api = Mock::tls(["api.test"]).start();
    let agent = start_offline(Agent::for_developer().upstream(&api));
    agent.add_api_provider("/usr/bin/openssl");
    let script = "openssl s_client -connect api.test:443 </dev/null | openssl x509 >leaf.pem &&
        env -i /usr/bin/openssl verify -x509_strict -check_ss_sig -auth_level 2 \
            -purpose sslserver -verify_hostname api.test leaf.pem &&
        openssl x509 -in leaf.pem -noout -text";
    let output = agent.sandbox(["--provider", "api"], ["sh", "-c", script]).run();
    let output = output.success().stdout_has("leaf.pem: OK").stdout_has("Key Usage: critical");
    output.stdout_has("Subject Key Identifier").stdout_has("Authority Key Identifier");
}
