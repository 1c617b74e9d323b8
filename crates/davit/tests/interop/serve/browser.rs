//! Headless Chromium, driven through WebDriver.

use std::io::{BufRead, BufReader, Read};

use base64::{Engine, prelude::BASE64_STANDARD};
use davit_testkit::{Sandbox, Server, free_address};
use serde_json::{Value, json};

use super::suite::client::Client;

/// With these, Chromium asks no server but the one under test.
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --disable-dev-shm-usage --hide-scrollbars";
const LOOPBACK_ONLY: &str = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";

pub struct Browser {
    driver: Server,
    session: String,
}

/// ChromeDriver keeps a connection open, so this reads as many bytes as it announces.
fn call(driver: &Server, request: &str, body: &Value) -> std::io::Result<Value> {
    let body = body.to_string();
    let mut socket = Client::new(&driver.address).open(request, body.len())?;
    std::io::Write::write_all(&mut socket, body.as_bytes())?;

    let mut reader = BufReader::new(socket);
    let mut length = 0;
    for line in reader.by_ref().lines() {
        match line?.to_lowercase().split_once(':') {
            Some(("content-length", value)) => length = value.trim().parse().unwrap(),
            None if length > 0 => break,
            _ => {}
        }
    }
    let mut response: Value = serde_json::from_reader(reader.take(length))?;
    Ok(response["value"].take())
}

impl Browser {
    pub fn start(sandbox: &Sandbox) -> Self {
        let address = free_address();
        let port = format!("--port={}", address.split_once(':').unwrap().1);
        let driver = Server::listening(sandbox.program("chromedriver").arg(port), &address);

        let profile = format!("--user-data-dir={}", sandbox.path("chromium").display());
        let mut flags: Vec<&str> = FLAGS.split_whitespace().chain([LOOPBACK_ONLY, &profile]).collect();
        // Chromium's own sandbox does not start as root.
        if rustix::process::geteuid().is_root() {
            flags.push("--no-sandbox");
        }
        let wanted = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = call(&driver, "POST /session", &json!({"capabilities": {"alwaysMatch": wanted}})).unwrap();
        let session = session["sessionId"].as_str().unwrap_or_else(|| panic!("{session}")).to_owned();
        Self { driver, session }
    }

    #[track_caller]
    fn post(&self, command: &str, body: Value) -> Value {
        let value = call(&self.driver, &format!("POST /session/{}/{command}", self.session), &body).unwrap();
        assert!(value.get("error").is_none(), "{command} {body}: {}", value["message"]);
        value
    }

    fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("goog/cdp/execute", json!({"cmd": command, "params": parameters}))
    }

    pub fn open(&self, url: &str) {
        self.post("url", json!({"url": url}));
    }

    /// The value of a JavaScript expression. The driver runs it, so the page's policy does not apply to it.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// What a reader sees.
    pub fn text(&self) -> String {
        self.evaluate("document.body.innerText").as_str().unwrap().to_owned()
    }

    #[track_caller]
    fn element(&self, using: &str, value: &str) -> String {
        let found = self.post("element", json!({"using": using, "value": value}));
        format!("element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    #[track_caller]
    pub fn click(&self, link_text: &str) {
        self.post(&format!("{}/click", self.element("link text", link_text)), json!({}));
    }

    /// Types into the page's search box, and presses Enter.
    pub fn search(&self, text: &str) {
        let input = self.element("css selector", "input[type=search]");
        self.post(&format!("{input}/value"), json!({"text": format!("{text}\u{e007}")}));
    }

    /// `scheme` is `light` or `dark`.
    pub fn emulate(&self, width: u32, scheme: &str) {
        let is_phone = width < 500;
        let screen = json!({"width": width, "height": 720, "deviceScaleFactor": 1, "mobile": is_phone});
        self.devtools("Emulation.setDeviceMetricsOverride", screen);
        self.devtools(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
    }

    /// The console's messages since the last call. A violation of the page's policy and a failed request each leave one.
    pub fn console(&self) -> Value {
        self.post("se/log", json!({"type": "browser"}))
    }

    /// The whole page, as a PNG.
    pub fn screenshot(&self) -> Vec<u8> {
        let clip =
            self.evaluate("{x: 0, y: 0, scale: 1, width: innerWidth, height: document.documentElement.scrollHeight}");
        let shot = self.devtools("Page.captureScreenshot", json!({"captureBeyondViewport": true, "clip": clip}));
        BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap()
    }
}

impl Drop for Browser {
    /// Killing the driver alone would leave Chromium running.
    fn drop(&mut self) {
        let _ = call(&self.driver, &format!("DELETE /session/{}", self.session), &json!({}));
    }
}
