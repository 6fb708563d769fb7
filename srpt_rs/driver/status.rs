// SPDX-License-Identifier: GPL-2.0

//! The lists in debugfs, which can be longer than a file in configfs.

use super::{
    group::Path,
    Driver, //
};
use crate::{
    base::{
        Escaped,
        Keyed,
        List, //
    },
    compat::kernel_str,
    engine::{
        ChannelState,
        Engine,
        LunCounters, //
    },
    parameters,
    sys,
    target::{
        Acl,
        Channel, //
    }, //
};
use core::fmt;
use kernel::{
    debugfs::Scope,
    prelude::*,
    sync::Arc, //
};

const NS_PER_SECOND: u64 = 1_000_000_000;

pub(super) fn publish(driver: Arc<Driver>) -> Result<Pin<KBox<Scope<Arc<Driver>>>>> {
    let directory = Scope::dir(driver, kernel_str(c"srpt_rs"), |driver, directory| {
        directory.read_callback_file(kernel_str(c"channels"), driver, &channels);
        directory.read_callback_file(kernel_str(c"ports"), driver, &ports);
        directory.read_callback_file(kernel_str(c"refusals"), driver, &refusals);
        directory.read_callback_file(kernel_str(c"refusal_totals"), driver, &refusal_totals);
        directory.read_callback_file(kernel_str(c"totals"), driver, &totals);
        directory.read_callback_file(kernel_str(c"luns"), driver, &luns);
        directory.read_callback_file(kernel_str(c"memory"), driver, &memory);
        directory.read_callback_file(kernel_str(c"stalled"), driver, &stalled);
        directory.read_callback_file(kernel_str(c"listeners"), driver, &listeners);
    });
    KBox::pin_init(directory, GFP_KERNEL)
}

/// All channels, in the order of their IDs.
fn all_channels(driver: &Driver) -> Result<List<Channel>, fmt::Error> {
    let (all, mut result) = (List::new().map_err(|_| fmt::Error)?, Ok(()));
    driver
        .target
        .for_each_channel(|channel| result = result.and(all.insert(channel)));
    result.map(|()| all).map_err(|_| fmt::Error)
}

fn channels(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    for channel in all_channels(driver)?.iter() {
        let (nexus, ends, srq) = (&channel.nexus, &channel.ends, channel.shares_receives());
        let Some(group) = driver.groups.get(nexus.acl.group.key()) else {
            continue;
        };
        let (state, figures) = channel.inspect(|engine| snapshot(&channel, engine, srq));
        write!(out, "id={} state={state} peer={}", channel.id, ends.peer)?;
        write!(out, " initiator={}", nexus.initiator)?;
        let device = ends.device.name();
        write!(out, " device={}/{}", Escaped(device.as_bytes()), ends.port)?;
        write!(out, " group={}", Path(&group))?;
        write!(out, " acl={}", Escaped(nexus.acl_name.as_bytes()))?;
        for (name, value) in figures {
            write!(out, " {name}={value}")?;
        }
        writeln!(out)?;
    }
    Ok(())
}

/// The name of a channel's state, and its figures, all as of one moment.
fn snapshot(
    channel: &Channel,
    engine: &Engine,
    srq: bool,
) -> (&'static str, [(&'static str, u64); 18]) {
    let (login, counters) = (&channel.params.login, engine.counters());
    let state = match engine.state() {
        ChannelState::Connecting => "connecting",
        ChannelState::Live => "live",
        _ => "closing",
    };
    let immediate_offset = login.immediate.offset().unwrap_or(0);
    let sq_size = engine.send_queue().map_or(0, |queue| queue.depth());
    let figures = [
        ("credits", engine.requests().request_limit().into()),
        ("outstanding", engine.requests().outstanding().into()),
        ("request_size", login.request_len.into()),
        ("response_size", login.response_len.into()),
        ("immediate_offset", immediate_offset.into()),
        ("sq_size", sq_size.into()),
        ("srq", srq.into()),
        ("buffer_bytes", engine.pool().bytes() as u64),
        ("commands", counters.commands),
        ("read_bytes", counters.read_bytes),
        ("written_bytes", counters.written_bytes),
        ("errors", counters.errors),
        ("aborts", counters.aborts),
        ("tables", counters.tables),
        ("queue_waits", counters.queue_waits),
        ("answered", counters.latencies.count()),
        ("latency_ns", counters.latencies.sum_ns),
        ("task_set_full", counters.task_set_full),
    ];
    (state, figures)
}

/// A line for each port group and each RDMA port that serves it.
fn ports(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    for group in driver.groups.iter() {
        for adapter in driver.adapters.iter() {
            for port in group.port().ports_on(&adapter) {
                writeln!(out, "group={} device={}/{port}", Path(&group), *adapter)?;
            }
        }
    }
    Ok(())
}

fn refusals(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    driver.refusals.lock().report(out)
}

fn refusal_totals(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    driver.refusals.lock().report_counts(out)
}

/// Calls `visit` with each ACL that has been used and still exists, and with how its lines begin.
fn for_each_acl(
    driver: &Driver,
    mut visit: impl FnMut(&Acl, fmt::Arguments<'_>) -> fmt::Result,
) -> fmt::Result {
    for group in driver.groups.iter() {
        group.prune_acls(&driver.groups);
        let removed = group.removed_acls().map_err(|_| fmt::Error)?;
        let exists = |acl: &Arc<Acl>| {
            removed
                .binary_search_by(|other| other.name.cmp(&acl.name))
                .is_err()
        };
        for acl in group.members.acls.iter().filter(exists) {
            let name = acl.name.as_ref().map_or(&b"*"[..], |name| name.as_bytes());
            visit(
                &acl,
                format_args!("group={} acl={}", Path(&group), Escaped(name)),
            )?;
        }
    }
    Ok(())
}

fn totals(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    for_each_acl(driver, |acl, start| {
        out.write_fmt(start)?;
        totals_of(acl, out)
    })
}

fn totals_of(acl: &Acl, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    let sum = acl.totals();
    for (name, value) in [
        ("commands", sum.commands),
        ("read_bytes", sum.read_bytes),
        ("written_bytes", sum.written_bytes),
        ("errors", sum.errors),
        ("aborts", sum.aborts),
        ("answered", sum.latencies.count()),
        ("latency_ns", sum.latencies.sum_ns),
        ("task_set_full", sum.task_set_full),
        ("throttled", acl.throttle.waiting().into()),
    ] {
        write!(out, " {name}={value}")?;
    }
    write!(out, " latency_buckets=")?;
    for bucket in sum.latencies.buckets() {
        match bucket {
            (Some(bound), count) => write!(out, "{bound}:{count},")?,
            (None, count) => writeln!(out, "inf:{count}")?,
        }
    }
    Ok(())
}

fn luns(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    let now = sys::now();
    for_each_acl(driver, |acl, start| {
        let table = acl.lun_totals().map_err(|_| fmt::Error)?;
        table.all().iter().try_for_each(|lun| {
            out.write_fmt(start)?;
            figures_of(lun, now, out)
        })
    })
}

fn figures_of(lun: &LunCounters, now: u64, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    for (name, value) in [
        ("lun", lun.lun.0),
        ("index", lun.device.0.into()),
        ("commands", lun.commands),
        ("read_bytes", lun.read_bytes),
        ("written_bytes", lun.written_bytes),
        ("errors", lun.errors),
        ("failures", lun.failures),
        ("latency_ns", lun.times.total),
        ("backend_ns", lun.times.backend),
        ("network_ns", lun.times.network),
        ("waiting_ns", lun.times.waiting()),
    ] {
        write!(out, " {name}={value}")?;
    }
    for (name, time) in [("failure", lun.failed_at), ("success", lun.worked_at)] {
        if time != 0 {
            write!(out, " {name}_age_ns={}", now.saturating_sub(time))?;
        }
    }
    writeln!(out)
}

fn memory(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    for (name, budget) in [
        ("channels", &driver.target.budgets.channels),
        ("data", &driver.target.budgets.data),
        ("bounced_data", &driver.target.budgets.bounced_data),
        ("first_channels", &driver.target.budgets.first_channels),
    ] {
        let (used, limit) = (budget.used(), budget.limit());
        writeln!(out, "budget={name} used={used} limit={limit}")?;
    }
    Ok(())
}

/// The commands that a backend has had for a second or more.
fn stalled(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    let is_busy =
        |channel: &Arc<Channel>| channel.inspect(|engine| engine.requests().started() != 0);
    for channel in all_channels(driver)?.iter().filter(is_busy) {
        let executing = |index| channel.inspect(|engine| engine.requests().executing(index));
        for (lun, tag, since) in (0..channel.params.credits.into()).filter_map(executing) {
            if let age @ 1.. = sys::now().saturating_sub(since) / NS_PER_SECOND {
                let (id, lun) = (channel.id, lun.0);
                writeln!(out, "channel={id} lun={lun} tag={tag:#x} age={age}")?;
            }
        }
    }
    Ok(())
}

fn listeners(driver: &Arc<Driver>, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    driver.listeners.lock().iter().try_for_each(|served| {
        let port = parameters::RDMA_CM_PORT.get();
        writeln!(out, "namespace={} port={port}", served.namespace.id())
    })
}
