//! The store loses nothing that it acknowledged, and overwrites nothing that it cannot read.

use std::{fs, os::unix::fs::FileExt};

use keyfence_tests::{Agent, Command, requires};

use crate::support::*;

#[test]
fn a_damaged_store_or_a_missing_key_stops_the_agent_and_is_left_as_it_is() {
    requires!(root);
    let mut agent = Agent::start();
    agent.add_api_provider(CURL);
    assert!(agent.stop().success());
    let data = agent.home().join("lib/data");
    let (database, key) = (data.join("keyfence.db"), data.join("store.key"));
    let files = || [&database, &key].map(|file| fs::read(file).ok());
    let overwrite = |file, at, bytes: &[u8]| {
        fs::File::options().write(true).open(file).unwrap().write_all_at(bytes, at).unwrap()
    };
    let good = files();
    let cases: [(&dyn Fn(), &str); 5] = [
        (&|| fs::rename(&key, data.join("away")).unwrap(), "store.key is missing"),
        (&|| overwrite(&key, 0, &[7; 32]), "store.key is not this store's key"),
        (&|| overwrite(&database, 0, b"not a database.."), "not a database"),
        (&|| overwrite(&database, 4096, &[0xff; 8192]), "damaged"),
        (&|| overwrite(&database, 60, &99_u32.to_be_bytes()), "format 99"),
    ];
    for (damage, cause) in cases {
        damage();
        let damaged = files();
        agent
            .keyfence(["agent"])
            .run()
            .failure()
            .stderr_has(cause)
            .stderr_has(data.to_str().unwrap());
        assert!(files() == damaged, "the agent wrote over it: {cause}");
        let _ = fs::rename(data.join("away"), &key);
        [&database, &key]
            .iter()
            .zip(&good)
            .for_each(|(file, content)| fs::write(file, content.as_ref().unwrap()).unwrap());
    }
    agent.restart();
    agent.ok("provider get api");
}

#[test]
fn a_full_disk_refuses_a_change_and_keeps_the_old_state() {
    requires!(root, "curl");
    let api = key_checker();
    with_private_mounts(|| {
        let mut agent = Agent::builder().upstream(&api).prepare();
        let state = agent.home().join("lib");
        fs::create_dir(&state).unwrap();
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=2m,mode=755", "none"])
            .arg(&state)
            .run()
            .success();
        agent.restart();
        agent.add_api_provider(CURL);
        agent.idle_sandbox("dev", &["--provider", "api"]);
        assert!(fs::write(state.join("ballast"), vec![0; 2 << 20]).is_err());

        for command in [
            "provider update api --credential API_TOKEN=another-value",
            "provider detach dev --provider api",
            "provider create --type api --name second --credential API_TOKEN=another-value",
        ] {
            agent.keyfence(command.split(' ')).run().failure().stderr_has("disk is full");
        }
        assert_eq!(agent.curl("dev", &["https://api.test/"]).ok(), "key");

        fs::remove_file(state.join("ballast")).unwrap();
        agent.restart();
        assert_eq!(agent.curl("dev", &["https://api.test/"]).ok(), "key");
        assert_eq!(agent.ok("provider list --output json").json().as_array().unwrap().len(), 1);
        agent.ok("sandbox delete dev");
        agent.stop();
        Command::new("umount").arg("-l").arg(&state).run().success();
    });
}
