//! The rules of the conversation, with no I/O: what the next message holds, and what an answer means.

use std::time::Duration;

use prost::Message;
use uuid::Uuid;

use super::endpoint::Fault;
use super::exchange::{Inbox, Report};
use super::messages::{self, AgentToServer, ServerToAgent, agent_can, server_can};

/// The specification's least wait after `Unavailable`, where the server names none.
const UNAVAILABLE_WAIT: Duration = Duration::from_secs(30);

pub struct Session {
    uid: Uuid,
    /// Answers that were under way when the server gave a new uid still carry this one.
    former_uid: Uuid,
    capabilities: u64,
    /// Everything, until the server says.
    server_capabilities: u64,
    sequence_num: u64,
    /// What the server has been told. Only what differs from it is sent.
    told: Report,
    /// The server has asked for the full state, and not yet got it.
    pub owes_full_state: bool,
    /// The heartbeat interval that the server chose; zero turns heartbeats off.
    pub heartbeat: Option<Duration>,
    /// The largest message to send. It drops when the server calls one too large.
    size_limit: usize,
    inbox: Inbox,
}

impl Session {
    pub fn new(uid: Uuid, capabilities: u64, size_limit: usize, inbox: Inbox) -> Self {
        Self {
            uid,
            former_uid: uid,
            capabilities,
            server_capabilities: u64::MAX,
            sequence_num: 0,
            told: Report::default(),
            owes_full_state: false,
            heartbeat: None,
            size_limit,
            inbox,
        }
    }

    pub fn uid(&self) -> Uuid {
        self.uid
    }

    fn can(&self, capability: u64) -> bool {
        self.capabilities & capability != 0
    }

    /// After a fault, the next server may be another one, which knows nothing.
    pub fn start_over(&mut self) {
        self.told = Report::default();
        self.server_capabilities = u64::MAX;
    }

    /// The message that brings the server up to `report`.
    pub fn message(&self, report: &Report) -> AgentToServer {
        fn news<T: Clone + PartialEq>(wanted: bool, now: &Option<T>, told: &Option<T>) -> Option<T> {
            (wanted && now != told).then(|| now.clone()).flatten()
        }
        let nothing = Report::default();
        let told = if self.owes_full_state { &nothing } else { &self.told };
        let both_can = |agent, server| self.can(agent) && self.server_capabilities & server != 0;
        let config = both_can(agent_can::REPORT_EFFECTIVE_CONFIG, server_can::ACCEPT_EFFECTIVE_CONFIG);
        let packages = both_can(agent_can::REPORT_PACKAGE_STATUSES, server_can::ACCEPT_PACKAGE_STATUSES);
        let config_status = self.can(agent_can::REPORT_REMOTE_CONFIG);
        let mut message = AgentToServer {
            instance_uid: self.uid.as_bytes().to_vec(),
            sequence_num: self.sequence_num,
            capabilities: self.capabilities,
            description: news(true, &report.description, &told.description),
            health: news(self.can(agent_can::REPORT_HEALTH), &report.health, &told.health),
            effective_config: news(config, &report.effective_config, &told.effective_config).map(|it| (*it).clone()),
            remote_config_status: news(config_status, &report.remote_config_status, &told.remote_config_status),
            package_statuses: news(packages, &report.package_statuses, &told.package_statuses),
            disconnect: None,
        };
        if message.encoded_len() > self.size_limit && message.effective_config.take().is_some() {
            tracing::warn!("the effective config is too large to report");
        }
        message
    }

    /// The server has the message for `report`. One that never arrived keeps its sequence number for the next try.
    pub fn delivered(&mut self, report: Report) {
        self.sequence_num += 1;
        self.told = report;
        self.owes_full_state = false;
    }

    /// The server found a message of `size` bytes too large. The full state follows, without the effective config.
    pub fn too_large(&mut self, size: usize) {
        self.size_limit = size.saturating_sub(1);
        self.owes_full_state = true;
    }

    pub fn receive(&mut self, message: ServerToAgent) -> Result<(), Fault> {
        if let Some(error) = message.error {
            let cause = format!("the server reports an error: {}", error.message);
            if error.kind == messages::UNAVAILABLE {
                let wait = error.retry_info.map(|info| Duration::from_nanos(info.retry_after_nanoseconds));
                return Err(Fault { cause, retry_after: Some(wait.unwrap_or(UNAVAILABLE_WAIT)) });
            }
            tracing::warn!("{cause}");
            return Ok(());
        }
        if ![&[][..], self.uid.as_bytes(), self.former_uid.as_bytes()].contains(&&message.instance_uid[..]) {
            tracing::warn!("ignoring a message for another instance uid");
            return Ok(());
        }
        if message.capabilities != 0 {
            self.server_capabilities = message.capabilities;
        }
        self.owes_full_state |= message.flags & messages::REPORT_FULL_STATE != 0;
        if let Some(settings) = message.connection_settings.and_then(|offers| offers.opamp) {
            self.heartbeat = Some(Duration::from_secs(settings.heartbeat_interval_seconds));
        }
        if let Some(identification) = &message.identification {
            self.adopt(&identification.new_instance_uid);
        }
        let restart = message.command.filter(|command| command.kind == messages::RESTART);
        let restart = self.accepted(restart, agent_can::ACCEPT_RESTART, "accepts_restart_command");
        let config = self.accepted(message.remote_config, agent_can::ACCEPT_REMOTE_CONFIG, "accepts_remote_config");
        let packages = self.accepted(message.packages_available, agent_can::ACCEPT_PACKAGES, "accepts_packages");
        self.inbox.add(|orders| {
            orders.restart |= restart.is_some();
            orders.remote_config = config.or(orders.remote_config.take());
            orders.packages = packages.or(orders.packages.take());
        });
        Ok(())
    }

    fn accepted<T>(&self, order: Option<T>, capability: u64, key: &str) -> Option<T> {
        if order.is_some() && !self.can(capability) {
            tracing::warn!("ignoring an order from the server, because capabilities.{key} is off");
            return None;
        }
        order
    }

    fn adopt(&mut self, uid: &[u8]) {
        match Uuid::from_slice(uid) {
            Ok(uid) if uid == self.uid => {}
            Ok(uid) if !uid.is_nil() => {
                self.former_uid = std::mem::replace(&mut self.uid, uid);
                self.owes_full_state = true;
                self.inbox.add(|orders| orders.instance_uid = Some(uid));
            }
            _ => tracing::warn!("ignoring a new instance uid that is not 16 bytes, or is all zero"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;
    use crate::opamp::messages::{Command, ConfigFile, ConfigMap, EffectiveConfig, Health, ServerError};

    fn report(healthy: bool) -> Report {
        let file = ConfigFile { body: vec![b'x'; 500], content_type: String::new() };
        let config = EffectiveConfig { config: Some(ConfigMap { files: [(String::new(), file)].into() }) };
        Report {
            health: Some(Health { healthy, ..Health::default() }),
            effective_config: Some(Arc::new(config)),
            package_statuses: Some(Default::default()),
            ..Report::default()
        }
    }

    fn session(capabilities: u64) -> Session {
        Session::new(Uuid::from_u128(7), capabilities, 1 << 20, Inbox::default())
    }

    /// Whether the message has health, the effective config and package statuses.
    fn parts(session: &Session, report: &Report) -> [bool; 3] {
        let message = session.message(report);
        [message.health.is_some(), message.effective_config.is_some(), message.package_statuses.is_some()]
    }

    #[test]
    fn sends_only_news_until_asked_for_everything() {
        let mut session = session(u64::MAX);
        assert_eq!(parts(&session, &report(false)), [true; 3]);
        session.delivered(report(false));
        assert_eq!(parts(&session, &report(false)), [false; 3]);
        assert_eq!(parts(&session, &report(true)), [true, false, false]);
        session.receive(ServerToAgent { flags: 1, ..Default::default() }).unwrap();
        assert_eq!(parts(&session, &report(false)), [true; 3]);
        assert_eq!(session.message(&report(false)).sequence_num, 1);
    }

    #[test]
    fn leaves_out_what_either_side_cannot_handle() {
        assert_eq!(parts(&session(agent_can::REPORT_HEALTH), &report(true)), [true, false, false]);
        let mut session = session(u64::MAX);
        session.receive(ServerToAgent { capabilities: 0x11, ..Default::default() }).unwrap();
        assert_eq!(parts(&session, &report(true)), [true, false, true]);
        session.start_over();
        assert_eq!(parts(&session, &report(true)), [true; 3]);
        session.too_large(session.message(&report(true)).encoded_len());
        assert_eq!(parts(&session, &report(true)), [true, false, true]);
    }

    #[test]
    fn takes_only_orders_that_are_allowed_and_meant_for_it() {
        let ordered = |capabilities, instance_uid: u128, kind| {
            let mut session = session(capabilities);
            let (instance_uid, command) = (instance_uid.to_be_bytes().to_vec(), Some(Command { kind }));
            session.receive(ServerToAgent { instance_uid, command, ..Default::default() }).unwrap();
            session.inbox.next().now_or_never().is_some_and(|orders| orders.restart)
        };
        assert!(ordered(agent_can::ACCEPT_RESTART, 7, 0));
        assert!(!ordered(agent_can::ACCEPT_PACKAGES, 7, 0));
        assert!(!ordered(agent_can::ACCEPT_RESTART, 8, 0));
        assert!(!ordered(agent_can::ACCEPT_RESTART, 7, 1));
    }

    #[test]
    fn only_unavailable_ends_the_connection() {
        let answer =
            |kind| ServerToAgent { error: Some(ServerError { kind, ..Default::default() }), ..Default::default() };
        assert!(session(0).receive(answer(1)).is_ok());
        assert_eq!(session(0).receive(answer(2)).unwrap_err().retry_after, Some(Duration::from_secs(30)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_new_uid_leaves_a_usable_one(new_instance_uid in prop::collection::vec(0..2u8, 14..18)) {
            let mut session = session(u64::MAX);
            let usable = new_instance_uid.len() == 16 && new_instance_uid.contains(&1);
            let expected = if usable { new_instance_uid.clone() } else { 7u128.to_be_bytes().to_vec() };
            let identification = Some(messages::AgentIdentification { new_instance_uid });
            session.receive(ServerToAgent { identification, ..Default::default() }).unwrap();
            prop_assert_eq!(session.message(&Report::default()).instance_uid, expected);
        }
    }
}
