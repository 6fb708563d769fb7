// SPDX-License-Identifier: GPL-2.0

//! The module's parameters. The first three have the names, defaults and ranges of ib_srpt's.

use crate::{
    proto::{
        name,
        Guid,
        BASE_REQUEST_LEN, //
    },
    sys::param::{
        param,
        Kind, //
    }, //
};
use kernel::sync::atomic::Relaxed;

/// Each receive buffer is physically contiguous, so longer IUs are never granted.
const LONGEST_REQUEST: u32 = 128 << 10;

param!(
    MAX_REQUEST_LEN,
    "srp_max_req_size",
    0o444,
    Kind::Number(BASE_REQUEST_LEN..=i32::MAX as u32),
    8276,
    "The longest IU that an initiator may ask to send, in bytes (default 8276)"
);
param!(
    SHARED_RECEIVES,
    "srpt_srq_size",
    0o444,
    Kind::Number(4..=65535),
    4095,
    "Buffers in a device's shared receive queue (default 4095)"
);
param!(
    SERVICE_GUID,
    "srpt_service_guid",
    0o444,
    Kind::Hex(|text| name::service_guid(text).map(|guid| guid.0)),
    0,
    "The id_ext, ioc_guid and service_id to log in to (default: the first device's node GUID)"
);
param!(
    RDMA_CM_PORT,
    "rdma_cm_port",
    0o444,
    Kind::Number(0..=65535),
    0,
    "The port to listen on for RoCE and iWARP (default 0: none)"
);
param!(
    USE_CRED_REQ,
    "use_cred_req",
    0o644,
    Kind::Number(0..=1),
    0,
    "Whether new port groups send SRP_CRED_REQ (default 0)"
);
param!(
    USE_AER,
    "use_aer",
    0o644,
    Kind::Number(0..=1),
    0,
    "Whether new port groups send SRP_AER_REQ (default 0)"
);
param!(
    KEEPALIVE,
    "keepalive",
    0o644,
    Kind::Number(0..=3600),
    20,
    "Seconds of silence after which new port groups probe an initiator (default 20; 0: never)"
);
param!(
    LISTEN_ADDRESSES,
    "listen_addresses",
    text,
    "The local IP addresses on which to take logins, separated by commas (default: all)"
);
param!(
    DEMO_MODE,
    "demo_mode",
    0o444,
    Kind::Number(0..=1),
    0,
    "Whether port groups offer generate_node_acls and its companions (default 0)"
);
param!(
    CHANNEL_MIB,
    "channel_memory_mib",
    0o444,
    Kind::Number(0..=1 << 24),
    0,
    "The limit on the memory of all channels' queues, in MiB (default 0: a quarter of RAM)"
);
param!(
    DATA_MIB,
    "data_memory_mib",
    0o444,
    Kind::Number(0..=1 << 24),
    0,
    "The limit on the memory of all data buffers, in MiB (default 0: a quarter of RAM)"
);

pub(crate) fn max_request_len() -> u32 {
    MAX_REQUEST_LEN.get().min(LONGEST_REQUEST)
}

pub(crate) fn service_guid() -> Guid {
    Guid(SERVICE_GUID.atomic().load(Relaxed))
}

/// Makes `guid` the service GUID, unless there is one.
pub(crate) fn offer_service_guid(guid: Guid) {
    let _ = SERVICE_GUID.atomic().cmpxchg(0, guid.0, Relaxed);
}
