// SPDX-License-Identifier: GPL-2.0

mod commands;
mod extent;
mod full_status;
mod mode_page;
mod transport_ids;
