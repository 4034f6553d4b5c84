//! Each guarantee, against a sandbox that tries to get around it.

mod files;
mod host;
mod identity;
mod launches;
mod network;
mod privilege;
mod processes;
mod requests;

/// Lets a Python program say which error a call must fail with.
const PROBE: &str = r#"
import ctypes, errno, os, platform, socket
libc = ctypes.CDLL(None, use_errno=True)

def fails(call, *expected):
    try:
        call()
    except OSError as error:
        name = errno.errorcode[error.errno]
        assert name in expected or name == "ENOTSUP" and "EOPNOTSUPP" in expected, (name, expected)
    else:
        raise AssertionError(f"it worked, rather than fail with {expected}")

def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "failed")
    return result

def syscall(*numbers):
    return checked(libc.syscall(*map(ctypes.c_long, numbers)))
"#;
