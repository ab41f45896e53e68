/* Attaches an XDP program that passes everything to a device's driver, for the tests' guest.
 * A child process keeps it attached.
 *
 *   xdp-pass DEVICE */
#include <linux/bpf.h>
#include <linux/if_link.h>
#include <net/if.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int count, char **arguments) {
    struct bpf_insn code[] = {
        {.code = BPF_ALU64 | BPF_MOV | BPF_K, .dst_reg = BPF_REG_0, .imm = XDP_PASS},
        {.code = BPF_JMP | BPF_EXIT},
    };
    static union bpf_attr load, attach;
    load.prog_type = BPF_PROG_TYPE_XDP;
    load.insns = (uintptr_t)code;
    load.insn_cnt = sizeof code / sizeof *code;
    load.license = (uintptr_t)"Apache-2.0";
    attach.link_create.prog_fd = syscall(SYS_bpf, BPF_PROG_LOAD, &load, sizeof load);
    attach.link_create.target_ifindex = count == 2 ? if_nametoindex(arguments[1]) : 0;
    attach.link_create.attach_type = BPF_XDP;
    attach.link_create.flags = XDP_FLAGS_DRV_MODE;
    if (syscall(SYS_bpf, BPF_LINK_CREATE, &attach, sizeof attach) < 0 || daemon(0, 0) < 0) {
        perror("xdp-pass");
        return 1;
    }
    return pause();
}
