/* qemu's mps2-an500, cut down to the memory of a common Cortex-M7. The link fails if a program is larger. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 512K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 256K
}
ENTRY(reset)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { __exidx_start = .; *(.ARM.exidx*) __exidx_end = .; } > FLASH
    .data : ALIGN(8) { data_start = .; *(.data*) data_end = .; } > RAM AT > FLASH
    data_image = LOADADDR(.data);
    .bss : ALIGN(8) { *(.bss*) *(COMMON) bss_end = .; } > RAM
    /* For the stack, and for the heap that printf wants. */
    .rest (NOLOAD) : ALIGN(8) { end = .; . += 13K; } > RAM
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
