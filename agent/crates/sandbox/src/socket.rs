//! Unix sockets at paths of any length, where an address has room for only 107 bytes.

use std::{
    fs::{self, File},
    io,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{
            fs::{OpenOptionsExt, PermissionsExt, chown},
            net::{UnixListener, UnixStream},
        },
    },
    path::Path,
};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, socket_with};

const MAX_ADDRESS: usize = 107;

/// Listens at `path`, in place of whatever was there, for those whom `mode` lets in.
pub fn listen(path: &Path, uid: u32, gid: u32, mode: u32) -> io::Result<UnixListener> {
    let _ = fs::remove_file(path);
    let socket = new(SocketFlags::empty())?;
    with_address(path, |address| rustix::net::bind(&socket, address))?;
    chown(path, Some(uid), Some(gid))?;
    fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    // Only now can anyone connect.
    rustix::net::listen(&socket, 1024)?;
    Ok(socket.into())
}

/// Connects, or fails at once if the listener's queue is full.
pub fn connect(path: &Path) -> io::Result<UnixStream> {
    let socket = new(SocketFlags::NONBLOCK)?;
    with_address(path, |address| rustix::net::connect(&socket, address))?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    Ok(stream)
}

fn new(flags: SocketFlags) -> io::Result<OwnedFd> {
    Ok(socket_with(AddressFamily::UNIX, SocketType::STREAM, flags | SocketFlags::CLOEXEC, None)?)
}

fn with_address(
    path: &Path,
    call: impl FnOnce(&SocketAddrUnix) -> rustix::io::Result<()>,
) -> io::Result<()> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > MAX_ADDRESS => {
            let folder = File::options().read(true).custom_flags(libc::O_PATH).open(folder)?;
            let short = Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name);
            Ok(call(&SocketAddrUnix::new(short)?)?)
        }
        _ => Ok(call(&SocketAddrUnix::new(path)?)?),
    }
}
