package console_test

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/consentgate/consentgate/internal/testrig"
)

// A browser is a tab of headless Chromium that can reach loopback alone.
type browser struct {
	t   *testing.T
	ctx context.Context

	mu         sync.Mutex
	violations []string
}

func startBrowser(t *testing.T) *browser {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		testrig.Missing(t, "chromium", "install Debian's chromium")
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	t.Cleanup(cancel)
	ctx, stop := chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], // which turn background networking off
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WindowSize(1200, 900), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"))...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	b := &browser{t: t, ctx: ctx}
	messages := chromedp.Console(ctx)
	go func() {
		for message, err := range messages {
			if err == nil && strings.Contains(message.Text, "Content Security Policy") {
				b.mu.Lock()
				b.violations = append(b.violations, message.Text)
				b.mu.Unlock()
			}
		}
	}()
	t.Cleanup(func() {
		if left := b.takeViolations(); left != nil {
			t.Errorf("the content security policy was violated: %q", left)
		}
	})
	return b
}

func (b *browser) takeViolations() (taken []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	taken, b.violations = b.violations, nil
	return taken
}

func (b *browser) do(actions ...chromedp.Action[chromedp.Void]) *browser {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, actions...); err != nil {
		b.t.Fatal(err)
	}
	return b
}

func evaluate[T any](b *browser, script string) T {
	b.t.Helper()
	return must(chromedp.Run(b.ctx, chromedp.Evaluate[T](script, chromedp.EvalAwaitPromise)))(b.t)
}

// load does something that brings a new page, and waits until that has been drawn and has its focus.
func (b *browser) load(action chromedp.Action[chromedp.Void]) *browser {
	b.t.Helper()
	must(chromedp.RunResponse(b.ctx, action))(b.t)
	evaluate[bool](b, `new Promise(done => requestAnimationFrame(() => requestAnimationFrame(() => done(true))))`)
	return b
}

func (b *browser) open(url string) *browser {
	b.t.Helper()
	return b.load(chromedp.Navigate(url))
}

func (b *browser) types(keys string) *browser {
	b.t.Helper()
	return b.do(chromedp.KeyEvent(keys))
}

func (b *browser) enter() *browser {
	b.t.Helper()
	return b.load(chromedp.KeyEvent(kb.Enter))
}

// tabTo presses Tab until the focus is on the control whose label starts with the
// text, and checks that the focus can be seen all the way.
func (b *browser) tabTo(label string) *browser {
	b.t.Helper()
	var passed []string
	for range 40 {
		focus := evaluate[[]string](b, `(e => e.tabIndex < 0 ? ["", ""] : [(e.labels?.[0] ?? e).innerText.trim(), getComputedStyle(e).outlineStyle])(document.activeElement)`)
		if focus[1] == "none" {
			b.t.Errorf("the focus on %q cannot be seen", focus[0])
		}
		if strings.HasPrefix(focus[0], label) {
			return b
		}
		passed = append(passed, focus[0])
		b.types(kb.Tab)
	}
	b.t.Fatalf("Tab does not reach %q, only %q", label, passed)
	return b
}

func (b *browser) click(text string) *browser {
	b.t.Helper()
	return b.load(chromedp.Click(chromedp.Search(fmt.Sprintf(`(//a|//button)[contains(., %q)]`, text))))
}

// shows goes by the text that is drawn.
func (b *browser) shows(texts ...string) *browser {
	b.t.Helper()
	if page := evaluate[string](b, `document.body.innerText`); slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(page, text) }) {
		b.t.Fatalf("want %q, in:\n%s", texts, page)
	}
	return b
}
