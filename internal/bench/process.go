package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// cpuTime returns the user and system time of all of a process's threads, to
// the nanosecond. The pid 0 is this process. One that has ended has none.
func cpuTime(pid int) time.Duration {
	var t unix.Timespec
	if unix.ClockGettime(int32(^pid<<3|2), &t) != nil { // as clock_getcpuclockid(3) makes it
		return 0
	}
	return time.Duration(t.Nano())
}

// capture returns the first group that pattern matches in text, or "".
func capture(pattern, text string) string {
	if match := regexp.MustCompile(pattern).FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return ""
}

// memoryMiB reads VmRSS or VmHWM.
func memoryMiB(pid int, name string) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	kiB, err := strconv.ParseFloat(capture(name+`:\s*(\d+)`, string(status)), 64)
	return kiB / 1024, err
}

// cores are those that this process was allowed when it started.
var cores = func() (allowed []string) {
	var set unix.CPUSet
	if unix.SchedGetaffinity(0, &set) == nil {
		for cpu := 0; len(allowed) < set.Count(); cpu++ {
			if set.IsSet(cpu) {
				allowed = append(allowed, strconv.Itoa(cpu))
			}
		}
	}
	return allowed
}()

// onLoadCore runs f with this process on the last core, which leaves the first to the server.
func onLoadCore(ctx context.Context, f func() error) error {
	if len(cores) < 2 {
		return errors.New("measuring a server takes two cores")
	}
	pin := func(list ...string) error {
		_, err := output(ctx, "", "taskset", "-a", "-p", "-c", strings.Join(list, ","), strconv.Itoa(os.Getpid()))
		return err
	}
	if err := pin(cores[len(cores)-1]); err != nil {
		return err
	}
	runtime.GOMAXPROCS(1)
	defer runtime.SetDefaultGOMAXPROCS()
	return errors.Join(f(), pin(cores...))
}

func output(ctx context.Context, dir string, argv ...string) (string, error) {
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(argv, " "), err, out)
	}
	return string(out), nil
}

// freeAddresses returns n different ones.
func freeAddresses(n int) (addresses []string, err error) {
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer listener.Close()
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses, nil
}
