package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
)

// supervisedVariable marks a process whose standard input is a pipe from its supervisor.
const supervisedVariable = "LOCALCLUSTER_SUPERVISED"

// exitWithSupervisor ends a server when the supervisor ends, even if that was by SIGKILL.
func exitWithSupervisor() {
	if os.Getenv(supervisedVariable) == "" {
		return
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1)
	}()
}

// server is one of this binary's programs, run as a child that can be stopped and started again.
type server struct {
	name    string
	args    []string
	logPath string
	onCrash func(error)

	mu   sync.Mutex
	kill func() // nil while stopped
}

// crashError reports a server that ended without being asked to.
type crashError struct {
	name    string
	cause   error
	logTail string
}

func (e *crashError) Error() string {
	return fmt.Sprintf("%s ended unexpectedly (%v); the end of its log:\n%s", e.name, e.cause, e.logTail)
}

func (s *server) start() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.kill != nil {
		return nil
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(s.logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()

	cmd := &exec.Cmd{
		Path:   self,
		Args:   append([]string{s.name}, s.args...),
		Env:    []string{supervisedVariable + "=1"},
		Stdout: log,
		Stderr: log,
		// Its own group, so that Ctrl-C reaches only the supervisor and is not taken for a crash.
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true},
	}
	// cmd keeps the pipe open until Wait returns.
	if _, err := cmd.StdinPipe(); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting %s: %w", s.name, err)
	}

	var killed atomic.Bool
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := cmd.Wait(); !killed.Load() {
			s.onCrash(&crashError{name: s.name, cause: err, logTail: s.logTail()})
		}
	}()
	s.kill = func() {
		killed.Store(true)
		_ = cmd.Process.Kill()
		<-ended
	}
	return nil
}

// stop kills the server: a graceful API server shutdown waits for its watches.
func (s *server) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.kill != nil {
		s.kill()
		s.kill = nil
	}
}

func (s *server) logTail() string {
	log, err := os.ReadFile(s.logPath)
	if err != nil {
		return err.Error()
	}
	lines := strings.Split(strings.TrimSpace(string(log)), "\n")
	return strings.Join(lines[max(0, len(lines)-20):], "\n")
}
