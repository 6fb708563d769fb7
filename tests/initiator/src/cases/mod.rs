// SPDX-License-Identifier: GPL-2.0

//! The cases. Each is named for the clause of SRP revision 12, or the proposal, that it checks.
//!
//! Where the standard leaves the answer to the target, a case expects that of srpt_rs, and its
//! comment starts with "Choice:".

mod attributes;
mod bad_descriptors;
mod bad_manners;
mod bidirectional;
mod commands;
mod descriptors;
mod discovery;
mod health;
mod ib_cm;
mod immediate;
mod isolation;
mod limits;
mod login;
mod logout;
mod mode_pages;
mod mutate;
mod read_only;
mod residuals;
mod solicited;
mod stages;
mod target_requests;
mod tasks;

use crate::{options::Options, rdma::Service, target::Target};
use anyhow::Result;

// What a case needs from the user.
const ANY: u16 = 0;
const WRITE: u16 = 1 << 0;
const SLOW: u16 = 1 << 1;
const XOR: u16 = 1 << 2;
const OTHER: u16 = 1 << 3;
const ADMIN: u16 = 1 << 4;
const ELSEWHERE: u16 = 1 << 5;
// What it needs of the transport.
const NOT_IWARP: u16 = 1 << 6;
const IB_CM: u16 = 1 << 7;
const MAD: u16 = 1 << 8;

pub struct Case {
    pub name: &'static str,
    needs: u16,
    pub run: fn(&Target) -> Result<()>,
}

const fn case(name: &'static str, needs: u16, run: fn(&Target) -> Result<()>) -> Case {
    Case { name, needs, run }
}

pub fn all() -> impl Iterator<Item = &'static Case> {
    let groups = [
        login::CASES,
        logout::CASES,
        descriptors::CASES,
        commands::CASES,
        residuals::CASES,
        bidirectional::CASES,
        immediate::CASES,
        solicited::CASES,
        mode_pages::CASES,
        attributes::CASES,
        tasks::CASES,
        stages::CASES,
        isolation::CASES,
        read_only::CASES,
        target_requests::CASES,
        ib_cm::CASES,
        discovery::CASES,
        bad_descriptors::CASES,
        bad_manners::CASES,
        limits::CASES,
        mutate::CASES,
        health::CASES,
    ];
    groups.into_iter().flatten()
}

impl Case {
    pub fn is_abusive(&self) -> bool {
        self.name.starts_with("hostile/") || self.name.starts_with("mutate/")
    }

    pub fn applies_to(&self, target: &Target) -> bool {
        let by_service_id = matches!(target.options.service, Service::Id(_));
        // On RoCE, the MAD layer matches a response by the GID in its IPv6 header.
        (self.needs & IB_CM == 0 || (by_service_id && target.device.is_infiniband()))
            && (self.needs & MAD == 0 || (by_service_id && target.options.address.is_ipv6()))
            && (self.needs & NOT_IWARP == 0 || !target.device.is_iwarp())
    }

    pub fn missing_option(&self, options: &Options) -> Option<&'static str> {
        let given = [
            (WRITE, options.destroy_data, "--destroy-data"),
            (SLOW, options.slow_lun.is_some(), "--slow-lun"),
            (XOR, options.xor_lun.is_some(), "--xor-lun"),
            (
                OTHER,
                options.other_initiator.is_some(),
                "--other-initiator",
            ),
            (ELSEWHERE, options.other_source.is_some(), "--other-source"),
            (ADMIN, options.admin.is_some(), "--admin"),
        ];
        let missing = |&(need, given, _): &(u16, bool, _)| self.needs & need != 0 && !given;
        given.into_iter().find(missing).map(|(_, _, name)| name)
    }
}
