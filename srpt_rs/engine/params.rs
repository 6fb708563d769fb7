// SPDX-License-Identifier: GPL-2.0

//! What is fixed for a channel when its login is accepted.

use crate::proto::LoginParams;

#[derive(Clone, Copy, Debug)]
pub(crate) struct ChannelParams {
    pub(crate) login: LoginParams,
    /// The request limit that the login granted.
    pub(crate) credits: u16,
    /// The most bytes in one RDMA operation.
    pub(crate) max_rdma_len: u32,
    /// Whether buffers take long to sync, which must then not be done under the channel's lock.
    pub(crate) needs_sync: bool,
    /// After how many seconds of silence the initiator is probed. Zero means never.
    pub(crate) keepalive: u32,
    pub(crate) use_cred_req: bool,
    pub(crate) use_aer: bool,
}
