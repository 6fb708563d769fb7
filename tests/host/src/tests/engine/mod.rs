// SPDX-License-Identifier: GPL-2.0

mod pool;
mod request_table;
mod sizing;
