//! Real profiles in the flat dialect, from the folder that `KEYFENCE_CONFORMANCE_DIR` names.

use std::io::Write;
use std::path::Path;

use keyfence_provider::*;

use crate::profiles::fits_schema;
use crate::rig::*;

#[tokio::test]
async fn every_published_profile_loads_survives_export_and_attaches() {
    let Some(folder) = std::env::var_os("KEYFENCE_CONFORMANCE_DIR") else {
        let notice = "SKIPPING profile conformance, since KEYFENCE_CONFORMANCE_DIR is not set\n";
        // Past the harness, which would swallow it.
        return std::io::stderr().write_all(notice.as_bytes()).unwrap();
    };
    let paths = Vec::from_iter(Path::new(&folder).join("profiles").read_dir().unwrap());
    assert!(!paths.is_empty());
    for path in paths.into_iter().map(|entry| entry.unwrap().path()) {
        let (name, bytes) = (path.display().to_string(), std::fs::read(&path).unwrap());
        let parsed = Profile::parse(&name, &bytes).unwrap().profile;
        assert_eq!(fits_schema(&bytes), Ok(()), "{name}");
        assert_eq!(profile(&parsed.to_yaml()), parsed, "{name}");

        let words: String =
            parsed.credentials.iter().map(|c| format!("{}=secret ", c.key())).collect();
        let sandbox = Sandbox::of(&parsed, &words);
        let Some(credential) = parsed.credentials.first() else { continue };
        let header = credential.auth.as_ref().and_then(|auth| auth.header_name.as_deref());
        let (header, host) =
            (header.unwrap_or("authorization"), parsed.endpoints[0].host.as_ref().unwrap());
        let text = format!("GET https://{host}/\n{header}: {}", placeholder(credential.key()));
        let sent = sandbox.send(&holder(parsed.binaries[0].path().as_str()), &text).await.unwrap();
        assert_eq!(sent.header(header), "secret", "{name}");
    }
}
