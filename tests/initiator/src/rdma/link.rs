// SPDX-License-Identifier: GPL-2.0

//! A reliable connection, made by either connection manager.

use super::{queue::Queue, rdma_cm::RdmaCm, readable};
use super::{Depth, Device, Event, Notify, Remote};
use anyhow::{bail, ensure, Result};
use rdma_mummy_sys::{ibv_qp_state::*, ibv_wc_status::*};
use std::rc::Rc;
use std::time::{Duration, Instant};

/// Where a peer listens.
#[derive(Clone, Copy)]
pub enum Service {
    /// A port of the RDMA CM.
    Port(u16),
    /// A service ID of the IB CM.
    Id(u64),
}

/// The peer's answer to a connection request, with its private data.
pub enum Answer {
    Accepted(Box<Link>, Vec<u8>),
    Rejected { reason: i32, data: Vec<u8> },
}

pub struct Link {
    // The pair must go before the identifier that it was made through.
    queue: Queue,
    cm: RdmaCm,
    /// Whether the last message of the handshake is the caller's to send.
    over_ib_cm: bool,
    patience: Duration,
    answer: Option<Event>,
    /// Whether the peer has accepted and the connection has not ended since.
    connected: bool,
}

impl Link {
    /// Sends a connection request. Over the IB CM, [`Link::confirm`] completes the handshake.
    ///
    /// Unless `receiving`, no receive is posted until [`Link::start_receiving`]. On InfiniBand and
    /// RoCE that holds up the peer's first send and everything that it queues afterwards.
    pub fn connect(
        device: &Rc<Device>,
        service: Service,
        data: &[u8],
        receiving: bool,
        depth: Depth,
        patience: Duration,
    ) -> Result<Answer> {
        let (number, over_ib_cm) = match service {
            Service::Port(port) => (port.into(), false),
            Service::Id(id) => (id, true),
        };
        ensure!(
            over_ib_cm == device.is_infiniband(),
            "the IB CM is reached by GID, and the RDMA CM by IP address"
        );
        let cm = RdmaCm::resolve(device.source, device.peer, number)?;
        let mut queue = Queue::new(device, (!over_ib_cm).then_some(cm.id), depth)?;
        if over_ib_cm {
            queue.advance(&cm, IBV_QPS_INIT)?;
        }
        if receiving {
            queue.start_receiving()?;
        }
        cm.connect(queue.number(), data)?;
        let mut link = Box::new(Self {
            queue,
            cm,
            over_ib_cm,
            patience,
            answer: None,
            connected: false,
        });
        link.wait(patience, |link| link.answer.is_some())?;
        match link.answer.take() {
            Some(Event::Accepted(data)) => {
                if !receiving {
                    link.queue.shorten_rnr_timer()?;
                }
                Ok(Answer::Accepted(link, data))
            }
            Some(Event::Rejected { reason, data }) => Ok(Answer::Rejected { reason, data }),
            Some(Event::Failed(why)) => bail!("could not connect: {why}"),
            _ => bail!("the connection request was not answered"),
        }
    }

    /// Sends "ready to use". The RDMA CM has done so already.
    pub fn confirm(&self) -> Result<()> {
        match self.over_ib_cm {
            true => self.cm.establish(),
            false => Ok(()),
        }
    }

    /// Rejects the peer's reply, in place of [`Link::confirm`].
    pub fn refuse(&mut self) -> Result<()> {
        self.connected = false;
        ensure!(
            self.over_ib_cm,
            "the RDMA CM has accepted the reply already"
        );
        self.cm.reject()
    }

    pub fn start_receiving(&mut self) -> Result<()> {
        self.queue.start_receiving()
    }

    /// Before [`Link::start_receiving`], lets one IU in.
    pub fn admit_one(&self) -> Result<()> {
        self.queue.admit_one()
    }

    /// Stops answering packets, without a word to the peer's connection manager.
    pub fn fall_silent(&self) -> Result<()> {
        self.queue.break_down()
    }

    fn handle_event(&mut self) -> Result<()> {
        let event = match self.cm.event()? {
            Event::Replied(data) => {
                // The first is taken again, since the peer's rights are known only now.
                for state in [IBV_QPS_INIT, IBV_QPS_RTR, IBV_QPS_RTS] {
                    self.queue.advance(&self.cm, state)?;
                }
                Event::Accepted(data)
            }
            event => event,
        };
        match event {
            Event::Progress => (),
            _ if self.connected => {
                self.queue.poll();
                self.connected = false;
                // This fails if we asked first, and then nothing is owed.
                let _ = self.cm.disconnect();
            }
            event => {
                self.connected = matches!(event, Event::Accepted(_));
                self.answer = Some(event);
            }
        }
        Ok(())
    }

    /// Handles completions and events until `done` or the end of `patience`, and tells which.
    fn wait(&mut self, patience: Duration, done: impl Fn(&Self) -> bool) -> Result<bool> {
        let deadline = Instant::now() + patience;
        let manager = self.cm.file();
        loop {
            self.queue.poll();
            if done(self) {
                return Ok(true);
            }
            let left = deadline.saturating_duration_since(Instant::now());
            let [event, completion] = if self.queue.notify == Notify::All {
                self.queue.arm()?;
                if self.queue.poll() {
                    continue;
                }
                readable([manager, self.queue.file()], left)
            } else {
                // Completion events are the caller's to count, so look again shortly.
                readable([manager, -1], left.min(Duration::from_millis(5)))
            };
            if completion {
                self.queue.take_event(Duration::ZERO)?;
            }
            if event {
                self.handle_event()?;
            } else if left.is_zero() {
                return Ok(false);
            }
        }
    }

    fn post(&mut self, bytes: &[u8], remote: Option<(Remote, u64, u32)>) -> Result<()> {
        let room = self.wait(self.patience, |link| link.queue.has_room(bytes.len()))?;
        ensure!(room, "the peer takes no more messages");
        self.queue.post(bytes, remote)
    }

    pub fn send(&mut self, message: &[u8]) -> Result<()> {
        self.post(message, None)
    }

    /// Waits until the peer has acknowledged everything sent, and tells whether it has.
    pub fn flush(&mut self) -> Result<bool> {
        let done = self.wait(self.patience, |link| link.queue.sending == 0)?;
        Ok(done && self.queue.error.is_none())
    }

    /// Starts to read or write eight bytes of the peer's memory.
    pub fn touch(&mut self, operation: Remote, address: u64, key: u32) -> Result<()> {
        self.post(&[0; 8], Some((operation, address, key)))
    }

    /// Returns the next message, unless `patience` or the connection ends first.
    pub fn receive(&mut self, patience: Duration) -> Result<Option<Vec<u8>>> {
        self.wait(patience, |link| {
            !link.queue.inbox.is_empty() || !link.is_usable()
        })?;
        Ok(self.queue.inbox.pop_front())
    }

    pub fn is_usable(&self) -> bool {
        self.connected && self.queue.error.is_none()
    }

    /// Whether the peer's adapter has refused an RDMA operation as not allowed.
    pub fn was_denied_access(&self) -> bool {
        matches!(
            self.queue.error,
            Some(IBV_WC_REM_ACCESS_ERR | IBV_WC_REM_INV_REQ_ERR)
        )
    }

    /// Says what state the connection is in, for a message.
    pub fn state(&self) -> String {
        match (self.connected, self.queue.error) {
            (true, None) => "still connected".into(),
            (false, _) => "disconnected".into(),
            (true, Some(status)) => format!("a work request failed with status {status}"),
        }
    }

    /// Waits for the peer to disconnect, and tells whether it did.
    pub fn disconnected(&mut self, patience: Duration) -> Result<bool> {
        self.wait(patience, |link| !link.connected)
    }

    /// Disconnects, and tells whether the peer answered.
    pub fn disconnect(&mut self) -> Result<bool> {
        if self.connected {
            // This fails if the peer asked first, and then its event is on the way.
            let _ = self.cm.disconnect();
        }
        self.disconnected(self.patience)
    }

    /// Forgets earlier completion events, and asks for one at the next solicited message only.
    pub fn watch_solicited(&mut self) -> Result<()> {
        self.queue.notify = Notify::Solicited;
        while self.queue.take_event(Duration::ZERO)? {}
        self.queue.arm()
    }

    /// Tells whether a completion event has come since [`Link::watch_solicited`].
    pub fn was_solicited(&self, patience: Duration) -> Result<bool> {
        self.queue.take_event(patience)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.patience = self.patience.min(Duration::from_secs(3));
        let _ = self.disconnect();
    }
}
