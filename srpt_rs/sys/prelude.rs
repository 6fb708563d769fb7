// SPDX-License-Identifier: GPL-2.0

//! What most files need. The layers that also build on the host reach the `kernel` crate only here.

pub(crate) use super::{
    lock::{
        new_lock,
        Mutex,
        SpinLock, //
    },
    log::log, //
};
pub(crate) use crate::compat::AtomicFlag;
pub(crate) use kernel::{
    alloc::{
        flags::{
            GFP_KERNEL,
            __GFP_NOWARN, //
        },
        KBox,
        KVec, //
    },
    error::{
        code::{
            EINVAL,
            ENOMEM,
            ENOSPC, //
        },
        Error,
        Result, //
    },
    page::PAGE_SIZE,
    sync::{
        atomic::{
            Atomic,
            Relaxed, //
        },
        Arc, //
    }, //
};
