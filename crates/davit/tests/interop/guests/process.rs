//! The workload's process: what it sees, its streams, its exit status, and its end.

use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;

use davit_testkit::node::noise;
use davit_testkit::tar::symlink;
use davit_testkit::{Run, Server, eventually};
use davit_vm::boot::{BootCache, Kernel};
use rustix::process::Signal;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, LocalModes, Winsize};

use super::{GUESTS, assert_clean_scratch, await_output, busybox, instance_ids, kernel, node, run_script};

const INSPECT: &str = r#"
    exec 3>&1 1>&2
    echo "$(id -u) $(id -G) $HOME $PWD $(ulimit -n) $A $FROM_FILE $PASSWORD"
    echo "$(hostname) $(cat /etc/hostname) $(hostname -i) $(ls /sys/class/net) $(ls)"
    ping -c 1 localhost >/dev/null 2>&1; grep -c '^127.0.0.1.localhost' /etc/hosts; test -f /etc/resolv.conf && echo resolv.conf
    echo $(cut -d ' ' -f 3 /proc/mounts | sort)
    grep -c hunter2 /proc/cmdline
    orphan=$(sleep 0 & echo $!); while [ -e /proc/$orphan ]; do sleep 0.1; done
    echo reopened >/dev/stderr
    sleep 1000 &
    cat >&3
    exit 42"#;

fn the_workload_runs_as_in_a_container(suite: &str) {
    let node = node();
    node.davit("keygen").ok();
    node.davit("sign oci:images:app --key cosign.key").ok();
    node.write("vars", "FROM_FILE=a b\nPASSWORD=old\n");
    let input = noise("input", 300);

    let flags = "--key cosign.pub --hostname web --env-file vars -e PASSWORD";
    let mut command = run_script(&node, suite, flags, INSPECT);
    let output =
        command.env("PASSWORD", "hunter2").stdin(File::open(node.write("input", &input)).unwrap()).output().unwrap();

    let expected = "1000 100 101 /home/app /srv 65536 1 a b hunter2\nweb web 127.0.1.1 lo added\n1\nresolv.conf\n\
        cgroup2 devpts devtmpfs mqueue overlay proc sysfs tmpfs\n0\nreopened\n";
    assert_eq!(String::from_utf8_lossy(&output.stderr), expected);
    assert!(output.stdout == input, "stdout has {} bytes that differ from stdin's", output.stdout.len());
    assert_eq!(output.status.code(), Some(42));
    assert!(instance_ids(&node).is_empty());
}

#[test]
fn the_workload_runs_as_in_a_container_on_bookworm() {
    the_workload_runs_as_in_a_container("bookworm");
}

#[test]
fn the_workload_runs_as_in_a_container_on_forky() {
    the_workload_runs_as_in_a_container("forky");
}

/// It boots the ELF image that davit unpacks for Firecracker, which QEMU takes too.
fn an_image_with_no_shell_runs_or_says_why_not(suite: &str) {
    let node = node();
    node.layout.image("bare", &[vec![busybox("echo"), davit_testkit::tar::file("data", "")]]);
    let packed = Kernel::open(&kernel(suite), None).unwrap();
    let vmlinux = BootCache::new(node.path("boot")).uncompressed_kernel(&packed).unwrap();
    let run = |program: &str| {
        let mut command = node.command("run oci:images:bare --accel tcg --memory 192MiB --json --user 7");
        command.arg("--kernel").arg(&vmlinux).arg("--modules").arg(GUESTS.join(suite).join("modules"));
        Run::of(command.args(["--entrypoint", program, "--", "a", "b"]))
    };

    assert_eq!(run("/echo").ok().stdout, "a b\n");
    assert_eq!(run("/data").exits(126).error()["reason"], "command_not_executable");
    assert_eq!(run("sh").exits(127).error()["reason"], "command_not_found");
}

#[test]
fn an_image_with_no_shell_runs_or_says_why_not_on_bookworm() {
    an_image_with_no_shell_runs_or_says_why_not("bookworm");
}

#[test]
fn an_image_with_no_shell_runs_or_says_why_not_on_forky() {
    an_image_with_no_shell_runs_or_says_why_not("forky");
}

#[test]
fn a_workload_that_ignores_its_stop_signal_is_killed_after_the_timeout() {
    let node = node();
    let script = "trap 'echo ignored' TERM; echo ready; while :; do sleep 0.1; done";
    let mut davit = Server::spawn(&mut run_script(&node, "forky", "--stop-timeout 2s", script));
    await_output(&mut davit, "ready");
    davit.signal(Signal::INT);
    assert_eq!(davit.wait().code(), Some(137));
    assert!(davit.log().ends_with("ready\nignored\n"), "{}", davit.log());
    assert!(instance_ids(&node).is_empty());
}

#[test]
fn a_failed_boot_shows_the_kernels_messages() {
    let node = node();
    let failed = Run::of(&mut run_script(&node, "bookworm", "--json --boot-args rdinit=/missing", "true"));
    assert_eq!(failed.stdout, "");
    assert_eq!(failed.exits(125).says("Kernel panic").error()["reason"], "boot_failed");
    assert!(instance_ids(&node).is_empty());
}

/// The processes that have `text` in their command line.
fn processes_with(text: &str) -> Vec<PathBuf> {
    let mut found = davit_store::files::list("/proc".as_ref()).unwrap();
    found.retain(|process| std::fs::read_to_string(process.join("cmdline")).is_ok_and(|line| line.contains(text)));
    found
}

#[test]
fn a_killed_davit_leaves_no_hypervisor_and_gc_removes_its_instance() {
    let node = node();
    let scratch_disks = node.path("root/instances").display().to_string();
    let mut davit = Server::spawn(&mut run_script(&node, "bookworm", "", "sleep 1000"));
    eventually("the hypervisor", || processes_with(&scratch_disks).pop());
    node.call("cache gc").ok();
    assert_eq!(instance_ids(&node).len(), 1);

    davit.signal(Signal::KILL);
    davit.wait();
    eventually("the hypervisor's end", || processes_with(&scratch_disks).is_empty().then_some(()));
    node.call("cache gc").ok();
    assert!(instance_ids(&node).is_empty());
}

#[test]
fn a_terminal_gets_its_size_and_keys_and_is_restored() {
    let node = node();
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut master = File::from(pty::openpt(flags).unwrap());
    pty::unlockpt(&master).unwrap();
    termios::tcsetwinsize(&master, Winsize { ws_row: 31, ws_col: 97, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
    let slave = File::from(pty::ioctl_tiocgptpeer(&master, flags).unwrap());

    let script = r#"echo "$(tty) $TERM $(stty size)"; read line; echo "got $line"; exec sleep 1000"#;
    let mut command = run_script(&node, "bookworm", "-it", script);
    command.stdin(slave.try_clone().unwrap()).stdout(slave.try_clone().unwrap()).stderr(slave);
    let mut davit = command.spawn().unwrap();
    drop(command);

    let mut screen = master.try_clone().unwrap();
    let mut read_until = |text: &str| {
        let mut seen = Vec::new();
        while !seen.ends_with(text.as_bytes()) {
            let mut byte = [0];
            screen.read_exact(&mut byte).unwrap_or_else(|_| panic!("no {text} in {}", String::from_utf8_lossy(&seen)));
            seen.extend(byte);
        }
    };
    read_until("/dev/pts/0 xterm 31 97\r\n");
    master.write_all(b"hellp\x7fo\r").unwrap();
    read_until("got hello\r\n");
    master.write_all(b"\x03").unwrap();

    assert_eq!(davit.wait().unwrap().code(), Some(130));
    assert!(termios::tcgetattr(&master).unwrap().local_modes.contains(LocalModes::ECHO | LocalModes::ICANON));
}

#[test]
fn a_scratch_disk_that_is_out_of_inodes_boots_again() {
    let node = node();
    let flags = "--name full --user 0 --scratch-size 8MiB";
    let fill = "i=0; while true >/s$i; do i=$((i+1)); done; true";
    Run::of(&mut run_script(&node, "bookworm", flags, fill)).says("No space left");
    assert_eq!(
        Run::of(&mut run_script(&node, "bookworm", flags, "rm /s[0-9]* && echo >/new && echo freed")).ok().line(),
        "freed"
    );
    assert_clean_scratch(&node, "full");
}

#[test]
fn the_inits_stdout_a_dangling_workdir_and_an_unfinished_line_work_as_in_a_container() {
    let node = node();
    let base = vec![busybox("bin/busybox"), symlink("bin/sh", "busybox"), symlink("etc", "usr/etc")];
    node.layout.image("app", &[base, vec![symlink("usr/link", "/srv/app")]]);
    let flags = "-t --user 0 -w /usr/link/work";
    let mut command =
        run_script(&node, "bookworm", flags, "cat >/in; echo $(pwd -P) $(cat /in) $(ls /usr/etc) >/proc/1/fd/1");
    let run = Run::of(command.stdin(File::open(node.write("input", "abc")).unwrap())).ok();
    assert!(run.stdout.ends_with("/srv/app/work abc hostname hosts resolv.conf\r\n"), "{run:?}");
}
