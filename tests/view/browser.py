"""One Chromium page, driven by a JSON command on each line of standard input.

Each answer is a line of JSON. The browser closes when standard input does.
"""

import json
import shutil
import sys

from playwright.sync_api import Error, sync_playwright

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]
PATIENCE_MS = 90_000
VISIBLE_TEXTS = """elements => elements
    .filter(element => element.checkVisibility())
    .map(element => element.innerText ?? element.textContent)"""


def main() -> None:
    chromium = shutil.which("chromium")
    if chromium is None:
        sys.exit("chromium is missing; run tests/install-tools.sh")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = browser.new_page(viewport={"width": 1200, "height": 800})
        page.set_default_timeout(PATIENCE_MS)
        errors: list[str] = []
        requests: list[str] = []
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("console", lambda message: errors.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        commands = {
            "open": lambda url: page.goto(url) and None,
            "texts": lambda selector: page.locator(selector).evaluate_all(
                VISIBLE_TEXTS
            ),
            "press": page.keyboard.press,
            "type": page.keyboard.insert_text,
            "evaluate": page.evaluate,
            "prefer": lambda scheme: page.emulate_media(color_scheme=scheme),
            "errors": lambda _: errors,
            "requests": lambda _: requests,
        }
        for line in sys.stdin:
            name, argument = json.loads(line)
            try:
                answer = {"Ok": commands[name](argument)}
            except Error as error:
                answer = {"Err": error.message}
            print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
