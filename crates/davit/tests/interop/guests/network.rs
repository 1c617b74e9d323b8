//! Guests with a network. A forwarded port lets nothing out, and the tap device is in a network namespace of its own.

use std::net::UdpSocket;

use davit_testkit::{Run, Server, eventually, free_address};

use super::{assert_clean_scratch, await_output, instance_ids, node, run_script};

#[test]
fn a_named_server_answers_on_its_port_stops_cleanly_and_keeps_its_data() {
    let node = node();
    let address = free_address();
    let (_, port) = address.split_once(':').unwrap();
    let script = "trap 'echo saved >state; exit 0' USR1; httpd -p 80; echo ready; while :; do sleep 0.1; done";
    let flags = format!("--name web -p {port}:80 --stop-signal USR1 --stop-timeout 60s");
    let mut davit = Server::spawn(&mut run_script(&node, "bookworm", &flags, script));
    await_output(&mut davit, "ready");

    let page = eventually("the page", || {
        Some(node.run(&format!("curl -sf --noproxy * http://{address}/added"))).filter(|run| run.status == Some(0))
    });
    assert_eq!(page.stdout, "a block of the top layer\n");
    assert!(node.run(&format!("ss -Hltn sport = :{port}")).ok().stdout.contains(&address));

    assert_eq!(node.call("instance delete web").exits(2).error()["reason"], "instance_running");
    let second = Run::of(&mut run_script(&node, "bookworm", "--name web --verity --json", "true"));
    assert_eq!(second.exits(125).error()["reason"], "instance_running");
    assert_ne!(node.call("instance show web").ok().json()["davit"]["verity"], true);
    Run::of(&mut run_script(&node, "bookworm", &format!("-p {port}:80"), "true")).exits(125).says(port);

    assert!(davit.stop().success(), "{}", davit.log());
    assert_clean_scratch(&node, "web");
    assert_eq!(instance_ids(&node), ["web"]);
    assert_eq!(
        Run::of(&mut run_script(&node, "forky", "--name web", "cat state; kill -SEGV $$")).exits(139).stdout,
        "saved\n"
    );
}

#[test]
fn a_datagram_reaches_the_guest_through_a_udp_port() {
    let node = node();
    let address = free_address();
    // busybox has no UDP server, so the guest watches the kernel's count of datagrams for closed ports.
    let script = "echo ready; until awk '/^Udp: [0-9]/ { exit !$3 }' /proc/net/snmp; do sleep 0.1; done";
    let mut davit = Server::spawn(&mut run_script(&node, "bookworm", &format!("-p {address}:53/udp"), script));
    await_output(&mut davit, "ready");
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(davit.ended().is_none(), "{}", davit.log());

    let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
    let status = eventually("the guest's end", || {
        sender.send_to(b"ping", &address).unwrap();
        davit.ended()
    });
    assert!(status.success(), "{}", davit.log());
}

#[test]
fn a_guest_on_a_tap_device_reaches_a_gateway_outside_its_subnet() {
    let node = node();
    let flags = "--tap tap0 --ip 172.16.0.2/32 --gateway 172.16.0.1 --dns 172.16.0.1 --user 0";
    let davit = run_script(&node, "forky", flags, "ping -c 1 -W 60 172.16.1.1 >/dev/null && cat /etc/resolv.conf");
    let in_namespace = |setup: &str| {
        let mut command = node.program("unshare");
        command.args(["--net", "sh", "-ec", &format!("{setup}; exec \"$@\""), "sh"]);
        Run::of(command.arg(davit.get_program()).args(davit.get_args()))
    };

    in_namespace("true").exits(125).says("there is no network device tap0");
    let setup = "ip tuntap add tap0 mode tap; ip link set tap0 up; ip link set lo up
        ip address add 172.16.0.1/24 dev tap0; ip address add 172.16.1.1/32 dev lo";
    assert_eq!(in_namespace(setup).ok().stdout, "nameserver 172.16.0.1\n");
}
