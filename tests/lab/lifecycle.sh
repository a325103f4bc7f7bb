#!/bin/sh
# lab: run --patience 1500
# suite: all
# xl's usual commands work on a guest at any moment, and leave nothing behind.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

start() {
    start_healthy
    holdings >/tmp/alone
    create busy
    start_job busy
}

pause() {
    xl pause busy
    field_is busy state = paused
    job_advances healthy
    xl unpause busy
    job_advances busy
}

restart_supervisor() {
    lab-supervisor
    job_advances busy
}

# rebooted_by COMMAND...: the guest comes back in a new domain, and computes there.
rebooted_by() {
    old=$(xl domid busy)
    "$@"
    eventually 180 field_is busy domid -gt "$old"
    start_job busy
}

reload() {
    reload_driver busy
    start_job busy
}

shut_down() {
    xl shutdown busy
    eventually 120 holds_as /tmp/alone
}

# The first thing that nouveau does through A3 shows that it has begun to load.
destroy_while_loading() {
    create busy
    eventually 180 field_is busy requests -gt 0
    xl destroy busy
    eventually 120 holds_as /tmp/alone
}

# On a terminal, it shows the guest and then its share, and leaves when told to.
# The lab's Python would take long to compile any module that is not built in.
top() {
    patiently 120 python3 -IS -c '
import posix
pid, terminal = posix.forkpty()
if pid == 0:
    posix.execv("/bin/sh", ["sh", "-c", "stty rows 12 cols 100 && exec gxen top"])
screen = b""
while b"." not in screen.partition(b"healthy")[2]:
    screen += posix.read(terminal, 65536)
posix.write(terminal, b"q")
assert posix.wait()[1] == 0
posix.write(1, screen)' >screen
    grep -q running screen
}

# libxl complains if it has waited in vain for A3 to give the GPU back.
down() {
    xl destroy healthy
    eventually 120 holds_as /tmp/idle
    mkdir spy
    printf '#!/bin/sh\nexec %s "$@" 2>>/tmp/xl.log\n' "$(command -v xl)" >spy/xl
    chmod +x spy/xl
    PATH=$PWD/spy:$PATH gxen down
    exits 1 grep 'not ready' /tmp/xl.log
    eventually 30 only_dom0
}

only_dom0() { expect 'the domains' "$(xl list | awk 'NR > 1 { print $1 }' | xargs)" = Domain-0; }

holdings >/tmp/idle
check 'two guests compute' start || exit
scenario 'xl pause' pause
scenario 'the supervisor restarts' restart_supervisor
scenario 'reloading nouveau' reload
scenario 'xl reboot' rebooted_by xl reboot busy
scenario 'a reboot from inside' rebooted_by exits 125 lab-exec busy reboot -f
scenario 'xl shutdown' shut_down
scenario 'xl destroy while nouveau loads' destroy_while_loading
check 'gxen top' top
check 'gxen down leaves dom0 alone' down
