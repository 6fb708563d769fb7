// SPDX-License-Identifier: GPL-2.0

//! The states of a channel, and every transition between them.

use super::Cause;

/// Where a channel is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChannelState {
    /// The login is being accepted, or the connection manager has yet to confirm it. Commands can
    /// overtake that confirmation, and are served.
    Connecting,
    Live,
    /// The channel takes no more requests. The connection may still deliver SRP_T_LOGOUT.
    Closing(Cause),
    /// The channel takes no more requests, and the connection delivers nothing.
    Disconnected(Cause),
    /// Teardown is draining and destroying the queue pair.
    Draining,
    /// The queue pair is gone, and the channel waits for the commands that the backend has.
    Drained,
    /// Every request has ended.
    Closed,
}

/// What can happen to a channel.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ChannelEvent {
    /// The connection manager confirms the connection.
    Established,
    /// The target, or the initiator's logout, ends the channel.
    Close(Cause),
    /// The connection manager or the device reports that the connection has ended.
    ConnectionLost(Cause),
    /// Teardown takes the send queue away.
    Drain,
    QueuePairDestroyed,
    LastRequestEnded,
}

impl ChannelState {
    /// The state after `event`, or `None` if the event cannot happen in this state.
    pub(crate) fn next(self, event: ChannelEvent) -> Option<Self> {
        use ChannelEvent::*;
        use ChannelState::*;

        Some(match (self, event) {
            (Connecting, Established) => Live,
            (Connecting | Live, Close(cause)) => Closing(cause),
            (Connecting | Live, ConnectionLost(cause)) => Disconnected(cause),
            // The first cause is the one that counts, unless it explained nothing.
            (Closing(cause), ConnectionLost(_)) => Disconnected(cause),
            (Disconnected(Cause::Halted), ConnectionLost(cause)) => Disconnected(cause),
            (Closing(_) | Disconnected(_), Drain) => Draining,
            (Draining, QueuePairDestroyed) => Drained,
            (Drained, LastRequestEnded) => Closed,

            // Whoever holds a reference may close a channel, however far it has gone.
            (_, Close(_)) => self,
            // Reports from the network may be late or repeated, until their sources are destroyed.
            (Live | Closing(_) | Disconnected(_) | Draining, Established | ConnectionLost(_)) => {
                self
            }
            _ => return None,
        })
    }

    /// Whether the channel takes requests.
    pub(crate) fn is_open(&self) -> bool {
        matches!(self, Self::Connecting | Self::Live)
    }

    /// Why the channel closed, until it is drained.
    pub(crate) fn cause(&self) -> Option<Cause> {
        match self {
            Self::Closing(cause) | Self::Disconnected(cause) => Some(*cause),
            _ => None,
        }
    }

    /// Whether the device may still touch the channel's buffers and the initiator's memory.
    pub(crate) fn may_do_dma(&self) -> bool {
        !matches!(self, Self::Drained | Self::Closed)
    }
}
