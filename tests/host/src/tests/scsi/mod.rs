// SPDX-License-Identifier: GPL-2.0

mod commands;
mod full_status;
mod mode_page;
