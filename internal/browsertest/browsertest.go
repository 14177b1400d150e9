// Package browsertest drives a page in Chromium. Every step waits for what it needs.
package browsertest

import (
	"context"
	"fmt"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/weirswitch/weir/internal/nstest"
)

// Tab is a browser's tab, as one test uses it.
type Tab struct {
	T       testing.TB
	Browser context.Context // chromedp's
}

// Do runs actions that must succeed.
func (b Tab) Do(actions ...chromedp.Action[chromedp.Void]) {
	b.T.Helper()
	if err := chromedp.Do(b.Browser, actions...); err != nil {
		b.T.Fatal(err)
	}
}

// Wait evaluates JavaScript until it gives true. Errors count as false, as a page may be loading.
func (b Tab) Wait(format string, args ...any) {
	b.T.Helper()
	script, held := fmt.Sprintf(format, args...), false
	defer func() {
		if !held {
			text, err := chromedp.Run(b.Browser, chromedp.Evaluate[string]("document.body.innerText.slice(0, 3000)"))
			b.T.Logf("the page says (error: %v):\n%s", err, text)
		}
	}()
	nstest.Eventually(b.T, script, func() bool {
		held, _ = chromedp.Run(b.Browser, chromedp.Evaluate[bool](script))
		return held
	})
}

// Sees waits until an element holds each text.
func (b Tab) Sees(selector string, texts ...string) {
	b.T.Helper()
	for _, text := range texts {
		b.Wait("document.querySelector(%q).textContent.includes(%q)", selector, text)
	}
}

// Counts waits until a selector matches n elements.
func (b Tab) Counts(selector string, n int) {
	b.T.Helper()
	b.Wait("document.querySelectorAll(%q).length === %d", selector, n)
}

// Click waits for an element that is not disabled. It uses no coordinates, which a refresh may change.
func (b Tab) Click(selector string) {
	b.T.Helper()
	b.Wait(`(e => !e.disabled && (e.dispatchEvent(new MouseEvent("click", {bubbles: true, cancelable: true})), true))(document.querySelector(%q))`, selector)
}

// Fill replaces a control's value, and leaves the focus in it.
func (b Tab) Fill(selector, value string) {
	b.T.Helper()
	b.Wait(`(e => !e.disabled && !e.readOnly && (e.focus(), e.value = %q, ["input", "change"].every(n => e.dispatchEvent(new Event(n)))))(document.querySelector(%q))`, value, selector)
}
