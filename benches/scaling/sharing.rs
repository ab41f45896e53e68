//! Counts what two poll-mode threads share, by stepping through their instructions with ptrace.
//!
//! The switch runs in a child process, with no counting code in it. Each instruction is decoded, and
//! its addresses go through a model of two caches that never evict.
//!
//! Stepping is some ten thousand times slower than running. So the threads' clock is stopped, or all that
//! they do once in a millisecond would seem to be done for every batch.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use ahash::AHashMap;
use datapath::Topology;
use iced_x86::{
    Decoder, DecoderOptions, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, Register,
};
use nix::libc::{self, user_regs_struct};
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

use crate::scenario::{SCENARIOS, Scenario};
use crate::source::begin_batch;

/// The argument that makes this program the traced one.
pub const CHILD: &str = "traced";
/// Counting starts after the first number of a thread's steps, by when limiters lend their tokens. It
/// covers the batches that begin within the second number more.
const STEPS: [u64; 2] = [300_000, 50_000];
const LINE: u64 = 64;

/// Prints the addresses that the tracer needs, once packets flow.
pub fn forward_for_ever(name: &str) -> ! {
    let scenario = SCENARIOS.iter().find(|it| it.name == name).expect("a scenario");
    let rig = scenario.start(Topology::imagined(&[0, 0]), 2);
    // A thread that was still starting would wait for ever for its stopped clock.
    while rig.reports().iter().any(|report| report.stats.received == 0) {}
    std::thread::sleep(Duration::from_millis(300));
    println!("{} {}", (begin_batch as *const ()).addr(), (libc::clock_gettime as *const ()).addr());
    loop {
        std::thread::park();
    }
}

#[derive(Clone, Copy, Default)]
struct Counts {
    batches: u64,
    steps: u64,
    /// Instructions with a lock prefix. Taking and releasing a free lock are one each.
    locked: u64,
    /// Writes to a line that the other thread's cache holds.
    shared_writes: u64,
}

struct Thread {
    id: Pid,
    counts: Counts,
    /// The counts at two starts of a batch, between which the result lies.
    first: Option<Counts>,
    last: Option<Counts>,
}

impl Thread {
    fn begin_batch(&mut self) {
        self.counts.batches += 1;
        match self.first {
            None if self.counts.steps >= STEPS[0] => self.first = Some(self.counts),
            Some(first) if self.counts.steps >= first.steps + STEPS[1] => {
                self.last.get_or_insert(self.counts);
            }
            _ => {}
        }
    }
}

struct Tracer {
    threads: Vec<Thread>,
    memory: File,
    /// Where two functions are in the child.
    begin_batch: u64,
    clock_gettime: u64,
    /// The `timespec` that the threads are given as the time.
    stopped_at: Vec<u8>,
    instructions: AHashMap<u64, Instruction>,
    info: InstructionInfoFactory,
    /// For each cache line, a bit for each thread whose cache holds it.
    holders: AHashMap<u64, u8>,
}

impl Tracer {
    fn attach(child: u32, [begin_batch, clock]: [u64; 2]) -> Self {
        let tasks = std::fs::read_dir(format!("/proc/{child}/task")).expect("the child").flatten();
        let polling = tasks.filter(|task| {
            std::fs::read_to_string(task.path().join("comm")).is_ok_and(|it| it.starts_with("pmd"))
        });
        let threads = Vec::from_iter(polling.map(|task| {
            let id = Pid::from_raw(task.file_name().to_string_lossy().parse().expect("a number"));
            ptrace::seize(id, ptrace::Options::PTRACE_O_EXITKILL).expect("permission to trace");
            ptrace::interrupt(id).expect("a traced thread");
            Thread { id, counts: Counts::default(), first: None, last: None }
        }));
        assert_eq!(threads.len(), 2);
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("a clock");
        let memory = File::options().read(true).write(true).open(format!("/proc/{child}/mem"));
        Self {
            threads,
            memory: memory.expect("the child's memory"),
            begin_batch,
            clock_gettime: clock,
            stopped_at: [now.tv_sec() + 1, 0].map(i64::to_ne_bytes).concat(),
            instructions: AHashMap::new(),
            info: InstructionInfoFactory::new(),
            holders: AHashMap::new(),
        }
    }

    /// Both threads step side by side, since either may wait for the other's lock.
    fn run(&mut self) {
        while self.threads.iter().any(|thread| thread.last.is_none()) {
            let id = match waitpid(None, Some(WaitPidFlag::__WALL)).expect("a traced thread") {
                WaitStatus::Stopped(id, Signal::SIGTRAP) | WaitStatus::PtraceEvent(id, ..) => id,
                other => panic!("the switch has failed: {other:?}"),
            };
            let number = self.threads.iter().position(|thread| thread.id == id).expect("ours");
            let mut registers = ptrace::getregs(id).expect("a stopped thread");
            if registers.rip == self.clock_gettime {
                self.answer_with_stopped_time(&mut registers);
                ptrace::setregs(id, registers).expect("a stopped thread");
            }
            if registers.rip == self.begin_batch {
                self.threads[number].begin_batch();
            }
            self.count(number, &registers);
            ptrace::step(id, None).expect("a stopped thread");
        }
    }

    /// Does the work of `clock_gettime`, and returns from it.
    fn answer_with_stopped_time(&self, registers: &mut user_regs_struct) {
        let mut caller = [0; 8];
        self.memory.write_all_at(&self.stopped_at, registers.rsi).expect("a timespec");
        self.memory.read_exact_at(&mut caller, registers.rsp).expect("a stack");
        (registers.rip, registers.rax) = (u64::from_ne_bytes(caller), 0);
        registers.rsp += 8;
    }

    /// Counts the instruction that a thread is about to run.
    fn count(&mut self, number: usize, registers: &user_regs_struct) {
        let instruction = self.instructions.entry(registers.rip).or_insert_with(|| {
            let mut bytes = [0; 15];
            self.memory.read_at(&mut bytes, registers.rip).expect("code");
            Decoder::with_ip(64, &bytes, registers.rip, DecoderOptions::NONE).decode()
        });
        let (counts, own) = (&mut self.threads[number].counts, 1 << number);
        let accesses = self.info.info(instruction).used_memory();
        let is_exchange = instruction.mnemonic() == Mnemonic::Xchg && !accesses.is_empty();
        counts.steps += 1;
        counts.locked += u64::from(instruction.has_lock_prefix() || is_exchange);
        for access in accesses {
            let writes = match access.access() {
                OpAccess::Read | OpAccess::CondRead => false,
                OpAccess::None | OpAccess::NoMemAccess => continue,
                _ => true,
            };
            let start = access.virtual_address(0, |register, _, _| value(registers, register));
            let Some(start) = start else { continue };
            let end = start + access.memory_size().size().max(1) as u64;
            for line in start / LINE..end.div_ceil(LINE) {
                let holders = self.holders.entry(line).or_default();
                counts.shared_writes += u64::from(writes && *holders & !own != 0);
                *holders = if writes { own } else { *holders | own };
            }
        }
    }

    /// What both threads have counted of one kind, for each packet.
    fn per_packet(&self, kind: fn(Counts) -> u64) -> f64 {
        let total = |kind: fn(Counts) -> u64| {
            let spans = self.threads.iter().filter_map(|thread| thread.first.zip(thread.last));
            spans.map(|(first, last)| kind(last) - kind(first)).sum::<u64>() as f64
        };
        total(kind) / total(|counts| counts.batches) / packet::BATCH as f64
    }
}

/// A register that an address is made of.
fn value(all: &user_regs_struct, register: Register) -> Option<u64> {
    let general = [
        all.rax, all.rcx, all.rdx, all.rbx, all.rsp, all.rbp, all.rsi, all.rdi, all.r8, all.r9,
        all.r10, all.r11, all.r12, all.r13, all.r14, all.r15,
    ];
    match register {
        Register::FS => Some(all.fs_base),
        _ if register.is_segment_register() => Some(0),
        _ if register.is_gpr() => Some(general[register.full_register().number()]),
        _ => None,
    }
}

pub fn report(scenarios: &[&Scenario]) {
    // A step is much quicker if it wakes no other core. The child inherits this.
    let (own, mut one) = (Pid::from_raw(0), CpuSet::new());
    let before = sched_getaffinity(own).expect("our cores");
    one.set(sched_getcpu().expect("our core")).expect("a core's number");
    sched_setaffinity(own, &one).expect("one of our cores");
    println!("{:<28}{:>10}{:>16}", "For a packet", "locked", "shared writes");
    for scenario in scenarios {
        let mut command = Command::new(std::env::current_exe().expect("this program"));
        command.args([CHILD, scenario.name]).stdout(Stdio::piped());
        let (mut child, mut line) = (command.spawn().expect("a child"), String::new());
        BufReader::new(child.stdout.take().expect("a pipe")).read_line(&mut line).expect("a line");
        let addresses = Vec::from_iter(line.split_whitespace().flat_map(str::parse));
        let mut tracer = Tracer::attach(child.id(), addresses.try_into().expect("two addresses"));
        tracer.run();
        child.kill().expect("our child");
        for thread in &tracer.threads {
            while waitpid(thread.id, Some(WaitPidFlag::__WALL)).is_ok() {}
        }
        child.wait().expect("our child");
        println!(
            "{:<28}{:>10.3}{:>16.3}",
            scenario.name,
            tracer.per_packet(|counts| counts.locked),
            tracer.per_packet(|counts| counts.shared_writes),
        );
    }
    sched_setaffinity(own, &before).expect("our cores");
}
