//! Loads the kernel programs and reads the tags that they put on sockets.
