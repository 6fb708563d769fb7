// SPDX-License-Identifier: GPL-2.0

//! A SCSI RDMA Protocol target.
//!
//! `Documentation/design.rst` describes the layers and the path of a command. Code that is marked
//! `WORKAROUND` is explained in `Documentation/workarounds.rst`.

// A panic is a kernel crash, and most values here come from the network.
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::todo,
    clippy::unimplemented,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod base;
mod bindings;
mod compat;
mod driver;
mod engine;
mod lio;
mod parameters;
mod proto;
mod rdma;
mod scsi;
mod sys;
mod target;
mod trace;

use driver::{
    Driver,
    Service, //
};
use kernel::prelude::*;
use sys::module::Exclusion;

module! {
    type: SrptRs,
    name: "srpt_rs",
    description: "SCSI RDMA Protocol target",
    license: "GPL v2",
}

/// The fields are dropped in this order.
struct SrptRs {
    _fabric: lio::Registration<Driver>,
    _service: Service,
    _exclusion: Pin<KBox<Exclusion>>,
}

impl kernel::Module for SrptRs {
    fn init(module: &'static ThisModule) -> Result<Self> {
        let exclusion = Exclusion::new(module, c"ib_srpt")?;
        let service = Service::start()?;
        // SAFETY: The only other fabric of this name is ib_srpt's, which `exclusion` keeps out.
        // Nothing can fail after this, so the registration is dropped only at exit.
        let fabric = unsafe { lio::Registration::new(module, service.driver()) }?;
        Ok(Self {
            _fabric: fabric,
            _service: service,
            _exclusion: exclusion,
        })
    }
}

/// The examples at the heads of `rdma` and `lio`, which Kbuild extracts to prove that they compile.
#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[expect(dead_code)]
mod examples {
    include!(env!("SRPT_RS_EXAMPLES"));
}
