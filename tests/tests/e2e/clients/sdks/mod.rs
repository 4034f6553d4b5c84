//! Vendors' SDKs, and an authorisation server that is not ours.
