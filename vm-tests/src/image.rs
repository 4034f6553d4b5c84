//! Packs the initramfs: the product, its tests, and the host's own clients.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::Run;
use crate::kernel::MODULES;
use crate::tree::Tree;

const HOST_FILES: &str = include_str!("../guest/files.txt");
const ROOTS: &str = "/etc/ssl/certs/ca-certificates.crt";
const BUSYBOX: &str = "/bin/busybox";

const WRITTEN_FILES: [(&str, &str); 6] = [
    ("/opt/keyfence/run-tests", include_str!("../guest/run-tests")),
    ("/etc/passwd", "root:x:0:0::/root:/bin/bash\nnobody:x:65534:65534::/nonexistent:/bin/false\n"),
    ("/etc/group", "root:x:0:\ntty:x:5:\nnogroup:x:65534:\n"),
    ("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n"),
    ("/etc/hosts", "127.0.0.1 localhost guest\n::1 localhost\n"),
    ("/etc/resolv.conf", "nameserver 127.0.0.1\n"),
];

/// An initramfs that runs the tests and powers off.
pub struct Image(pub(crate) PathBuf);

impl Image {
    /// Packs one in `folder` that runs the tests whose names contain any of `filters`, or all.
    pub fn pack(folder: &Path, keyfence: &Path, tests: &Path, filters: &[&str]) -> Result<Self> {
        let staging = folder.join("initramfs");
        let mut initramfs = Tree::new(&staging)?;
        initramfs.copy(BUSYBOX.as_ref(), "/busybox".as_ref())?;
        initramfs.write("/init", include_str!("../guest/init"))?;

        let mut guest = Tree::new(&staging.join("guest"))?;
        let listed = HOST_FILES.lines().filter(|line| line.starts_with('/'));
        for path in listed.chain([python_library()?.trim()]) {
            guest.mirror(path.as_ref())?;
        }
        guest.copy(BUSYBOX.as_ref(), "/usr/bin/busybox".as_ref())?;
        guest.copy(keyfence, "/opt/keyfence/keyfence".as_ref())?;
        guest.copy(tests, "/opt/keyfence/e2e".as_ref())?;
        guest.add_libraries()?;
        for module in folder.join(MODULES).read_dir().into_iter().flatten().flatten() {
            guest
                .copy(&module.path(), &Path::new("/opt/keyfence/fuse").join(module.file_name()))?;
        }
        guest.write("/opt/keyfence/filter", &filters.join(" "))?;
        // Every TLS client parses all of the roots at each start, and the tests need none of them.
        let roots = fs::read_to_string(ROOTS)?;
        guest.write(
            ROOTS,
            roots.split_inclusive("-----END CERTIFICATE-----\n").next().unwrap_or_default(),
        )?;
        WRITTEN_FILES.into_iter().try_for_each(|(path, text)| guest.write(path, text))?;

        let image = folder.join("initramfs.cpio");
        // The modes must not depend on the developer's umask.
        let archive = "chmod -R a+rX,go-w . && find . | cpio --create --format=newc -R 0:0 --quiet";
        let output = File::create(&image)?;
        Command::new("sh").args(["-c", archive]).current_dir(&staging).stdout(output).run()?;
        fs::remove_dir_all(staging)?;
        Ok(Self(image))
    }
}

fn python_library() -> Result<String> {
    let script = "import sysconfig; print(sysconfig.get_path('stdlib'))";
    Command::new("/usr/bin/python3").args(["-c", script]).read()
}
