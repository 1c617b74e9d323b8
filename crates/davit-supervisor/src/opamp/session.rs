//! The rules of the protocol, with no I/O: what the next message holds, and what a response means.

use std::time::Duration;

use prost::Message;
use uuid::Uuid;

use super::error::ConnectionError;
use super::exchange::{Inbox, Report};
use super::messages::{
    self, AgentToServer, AvailableComponents, ConnectionSettingsOffers, ServerToAgent, agent_can, server_can,
};

/// The specification's least wait after `Unavailable`, where the server names none.
const UNAVAILABLE_WAIT: Duration = Duration::from_secs(30);

pub struct Session {
    uid: Uuid,
    /// Responses that were under way when the server gave a new uid still carry this one.
    former_uid: Uuid,
    capabilities: u64,
    /// All bits are set until the server states its own.
    server_capabilities: u64,
    sequence_num: u64,
    /// The report that the server has. Only what differs from it is sent.
    last_sent: Report,
    /// The server has asked for the full state, and not yet got it.
    pub owes_full_state: bool,
    /// The heartbeat interval that the server chose; zero turns heartbeats off.
    pub heartbeat: Option<Duration>,
    /// The server has asked for the list of components, and not only for its hash.
    wants_components: bool,
    /// The largest message to send.
    size_limit: usize,
    /// The most that the optional parts of a message may take up. It drops when the server calls a message too large.
    optional_size_limit: usize,
    has_had_contact: bool,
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
            last_sent: Report::default(),
            owes_full_state: false,
            heartbeat: None,
            wants_components: false,
            size_limit,
            optional_size_limit: usize::MAX,
            has_had_contact: false,
            inbox,
        }
    }

    pub fn uid(&self) -> Uuid {
        self.uid
    }

    pub fn can(&self, capability: u64) -> bool {
        self.capabilities & capability != 0
    }

    /// After an error, the next server may be another one, which knows nothing.
    pub fn reset(&mut self) {
        self.last_sent = Report::default();
        self.server_capabilities = u64::MAX;
        self.wants_components = false;
    }

    /// The message that brings the server up to `report`.
    pub fn message(&self, report: &Report) -> AgentToServer {
        fn if_changed<T: Clone + PartialEq>(wanted: bool, now: &Option<T>, sent: &Option<T>) -> Option<T> {
            (wanted && now != sent).then(|| now.clone()).flatten()
        }

        let nothing = Report::default();
        let sent = if self.owes_full_state { &nothing } else { &self.last_sent };
        let both_can = |agent, server| self.can(agent) && self.server_capabilities & server != 0;
        let config = both_can(agent_can::REPORT_EFFECTIVE_CONFIG, server_can::ACCEPT_EFFECTIVE_CONFIG);
        let packages = both_can(agent_can::REPORT_PACKAGE_STATUSES, server_can::ACCEPT_PACKAGE_STATUSES);
        let config_status = self.can(agent_can::REPORT_REMOTE_CONFIG);

        let mut message = AgentToServer {
            instance_uid: self.uid.as_bytes().to_vec(),
            sequence_num: self.sequence_num,
            capabilities: self.capabilities,
            description: if_changed(true, &report.description, &sent.description),
            health: if_changed(self.can(agent_can::REPORT_HEALTH), &report.health, &sent.health),
            effective_config: if_changed(config, &report.effective_config, &sent.effective_config)
                .map(|it| (*it).clone()),
            remote_config_status: if_changed(config_status, &report.remote_config_status, &sent.remote_config_status),
            package_statuses: if_changed(packages, &report.package_statuses, &sent.package_statuses),
            available_components: self.components(report, sent),
            connection_settings_status: if_changed(
                self.can(agent_can::REPORT_CONNECTION_SETTINGS_STATUS),
                &report.connection_settings_status,
                &sent.connection_settings_status,
            ),
            disconnect: None,
        };

        let is_too_large = |message: &AgentToServer| {
            message.encoded_len() > self.size_limit || optional_size(message) > self.optional_size_limit
        };
        if is_too_large(&message) && message.effective_config.take().is_some() {
            tracing::warn!("the effective config is too large to report");
        }
        if is_too_large(&message) && message.available_components.take().is_some() {
            tracing::warn!("the list of components is too large to report");
        }
        message
    }

    /// The specification has an agent send only the hash of its components, until the server asks for the list.
    fn components(&self, report: &Report, sent: &Report) -> Option<AvailableComponents> {
        if !self.can(agent_can::REPORT_AVAILABLE_COMPONENTS) || report.available_components == sent.available_components
        {
            return None;
        }
        let mut components = report.available_components.as_deref()?.clone();
        if !self.wants_components {
            components.components.clear();
        }
        Some(components)
    }

    /// The server has the message for `report`. One that never arrived keeps its sequence number for the next try.
    pub fn mark_delivered(&mut self, report: Report) {
        self.sequence_num += 1;
        self.last_sent = report;
        self.owes_full_state = false;
    }

    /// The server refused a message with this [`optional_size`] as too large. The full state follows, with less.
    pub fn lower_size_limit(&mut self, optional_size: usize) {
        if optional_size > 0 {
            self.optional_size_limit = optional_size - 1;
            self.owes_full_state = true;
        }
    }

    /// Passes the message's commands to the supervisor, and returns its connection settings for the client to handle.
    pub fn receive(&mut self, message: ServerToAgent) -> Result<Option<ConnectionSettingsOffers>, ConnectionError> {
        if let Some(error) = message.error {
            let cause = format!("the server reports an error: {}", error.message);
            if error.kind == messages::UNAVAILABLE {
                let wait = error.retry_info.map(|info| Duration::from_nanos(info.retry_after_nanoseconds));
                return Err(ConnectionError {
                    retry_after: Some(wait.unwrap_or(UNAVAILABLE_WAIT)),
                    ..ConnectionError::new(cause)
                });
            }
            tracing::warn!("{cause}");
            return Ok(None);
        }
        let addressee = &message.instance_uid[..];
        if !addressee.is_empty() && addressee != self.uid.as_bytes() && addressee != self.former_uid.as_bytes() {
            tracing::warn!("ignoring a message for another instance uid");
            return Ok(None);
        }

        if message.capabilities != 0 {
            self.server_capabilities = message.capabilities;
        }
        self.owes_full_state |= message.flags & messages::REPORT_FULL_STATE != 0;
        if message.flags & messages::REPORT_AVAILABLE_COMPONENTS != 0 && !self.wants_components {
            self.wants_components = true;
            self.owes_full_state = true;
        }
        if let Some(settings) = message.connection_settings.as_ref().and_then(|offers| offers.opamp.as_ref()) {
            self.heartbeat = Some(Duration::from_secs(settings.heartbeat_interval_seconds));
        }
        if let Some(identification) = &message.identification {
            self.adopt_uid(&identification.new_instance_uid);
        }

        let restart = message.command.filter(|command| command.kind == messages::RESTART);
        let restart = self.accepted(restart, agent_can::ACCEPT_RESTART, "accepts_restart_command");
        let config = self.accepted(message.remote_config, agent_can::ACCEPT_REMOTE_CONFIG, "accepts_remote_config");
        let packages = self.accepted(message.packages_available, agent_can::ACCEPT_PACKAGES, "accepts_packages");
        self.inbox.add(|commands| {
            commands.first_contact |= !self.has_had_contact;
            commands.restart |= restart.is_some();
            commands.remote_config = config.or(commands.remote_config.take());
            commands.packages = packages.or(commands.packages.take());
        });
        self.has_had_contact = true;
        Ok(message.connection_settings.and_then(|offers| self.accepted_settings(offers)))
    }

    /// Drops the settings whose capability is off.
    fn accepted_settings(&self, offers: ConnectionSettingsOffers) -> Option<ConnectionSettingsOffers> {
        let accepted = ConnectionSettingsOffers {
            hash: offers.hash,
            opamp: offers.opamp.filter(|_| self.can(agent_can::ACCEPT_CONNECTION_SETTINGS)),
            own_metrics: offers.own_metrics.filter(|_| self.can(agent_can::REPORT_OWN_METRICS)),
            own_traces: offers.own_traces.filter(|_| self.can(agent_can::REPORT_OWN_TRACES)),
            own_logs: offers.own_logs.filter(|_| self.can(agent_can::REPORT_OWN_LOGS)),
        };
        (accepted.opamp.is_some() || accepted.has_telemetry()).then_some(accepted)
    }

    fn accepted<T>(&self, command: Option<T>, capability: u64, key: &str) -> Option<T> {
        if command.is_some() && !self.can(capability) {
            tracing::warn!("ignoring an order from the server, because capabilities.{key} is off");
            return None;
        }
        command
    }

    fn adopt_uid(&mut self, uid: &[u8]) {
        match Uuid::from_slice(uid) {
            Ok(uid) if uid == self.uid => {}
            Ok(uid) if !uid.is_nil() => {
                self.former_uid = std::mem::replace(&mut self.uid, uid);
                self.owes_full_state = true;
                self.inbox.add(|commands| commands.instance_uid = Some(uid));
            }
            _ => tracing::warn!("ignoring a new instance uid that is not 16 bytes, or is all zero"),
        }
    }
}

/// The bytes of the parts that are left out of a message when it is too large.
pub fn optional_size(message: &AgentToServer) -> usize {
    let config = message.effective_config.as_ref().map_or(0, Message::encoded_len);
    config + message.available_components.as_ref().map_or(0, Message::encoded_len)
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
    fn sends_only_changes_until_asked_for_everything() {
        let mut session = session(u64::MAX);
        assert_eq!(parts(&session, &report(false)), [true; 3]);
        session.mark_delivered(report(false));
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
        session.reset();
        assert_eq!(parts(&session, &report(true)), [true; 3]);
        session.lower_size_limit(optional_size(&session.message(&report(true))));
        assert_eq!(parts(&session, &report(true)), [true, false, true]);
    }

    #[test]
    fn takes_only_commands_that_are_allowed_and_meant_for_it() {
        let ordered = |capabilities, instance_uid: u128, kind| {
            let mut session = session(capabilities);
            let instance_uid = instance_uid.to_be_bytes().to_vec();
            let command = Some(Command { kind });
            session.receive(ServerToAgent { instance_uid, command, ..Default::default() }).unwrap();
            session.inbox.next().now_or_never().is_some_and(|commands| commands.restart)
        };
        assert!(ordered(agent_can::ACCEPT_RESTART, 7, 0));
        assert!(!ordered(agent_can::ACCEPT_PACKAGES, 7, 0));
        assert!(!ordered(agent_can::ACCEPT_RESTART, 8, 0));
        assert!(!ordered(agent_can::ACCEPT_RESTART, 7, 1));
    }

    #[test]
    fn sends_the_list_of_components_only_on_request() {
        let components = AvailableComponents { components: [("receivers".into(), vec![])].into(), hash: vec![1] };
        let report = Report { available_components: Some(Arc::new(components.clone())), ..Report::default() };
        let mut session = session(u64::MAX);
        let first = session.message(&report).available_components.unwrap();
        assert_eq!((first.hash, first.components.len()), (vec![1], 0));

        session.mark_delivered(report.clone());
        session.receive(ServerToAgent { flags: messages::REPORT_AVAILABLE_COMPONENTS, ..Default::default() }).unwrap();
        assert_eq!(session.message(&report).available_components, Some(components));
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
