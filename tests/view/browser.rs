//! Chromium, through `browser.py`. It has a keyboard and no mouse.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use crate::fixtures::words;
use crate::support::eventually;
use crate::support::tools::{in_checkout, python};

pub struct Browser {
    driver: Child,
    answers: BufReader<ChildStdout>,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let mut driver = python()
            .arg(in_checkout("tests/view/browser.py"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("Python starts");
        let answers = BufReader::new(driver.stdout.take().expect("a pipe"));
        let mut browser = Self { driver, answers };
        browser.send("open", url);
        browser
    }

    /// One of the commands of `browser.py`.
    #[track_caller]
    pub fn send(&mut self, command: &str, argument: &str) -> Value {
        self.try_send(command, argument).expect(command)
    }

    fn try_send(&mut self, command: &str, argument: &str) -> Result<Value, String> {
        let commands = self.driver.stdin.as_mut().expect("a pipe");
        writeln!(commands, "{}", json!([command, argument])).expect("the browser listens");
        let mut answer = String::new();
        self.answers.read_line(&mut answer).expect("a line");
        serde_json::from_str(&answer).expect("the browser answers")
    }

    /// The text of each visible element that matches.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        self.try_texts(selector).expect(selector)
    }

    fn try_texts(&mut self, selector: &str) -> Result<Vec<String>, String> {
        let texts: Vec<String> =
            serde_json::from_value(self.try_send("texts", selector)?).expect("texts");
        Ok(texts.iter().map(|text| words(text)).collect())
    }

    /// Waits until a visible element that matches says something.
    #[track_caller]
    pub fn sees(&mut self, selector: &str, expected: &str) {
        eventually(&format!("{expected:?} in {selector}"), || {
            let texts = self.try_texts(selector)?;
            let found = texts.iter().any(|text| text.contains(expected));
            found.then_some(()).ok_or(format!("{texts:?}"))
        });
    }

    #[track_caller]
    pub fn sees_count(&mut self, selector: &str, expected: usize) {
        eventually(&format!("{expected} of {selector}"), || {
            let seen = self.try_texts(selector)?.len();
            (seen == expected).then_some(()).ok_or(seen.to_string())
        });
    }

    pub fn focused(&mut self) -> Value {
        self.send("evaluate", "document.activeElement.id")
    }

    /// Exceptions, failed requests and breaches of the Content-Security-Policy all count.
    #[track_caller]
    pub fn assert_no_errors(&mut self) {
        assert_eq!(self.send("errors", ""), json!([]));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes its standard input, on which it closes Chromium.
        let _ = self.driver.wait();
    }
}
