#include "textflag.h"

// time.Now calls whatever runtime·vdsoClockgettimeSym points to: see the
// runtime's time_linux_amd64.s.

// func intercept()
TEXT ·intercept(SB), NOSPLIT, $0-0
	MOVQ  runtime·vdsoClockgettimeSym(SB), AX
	MOVQ  AX, ·kernel(SB)
	TESTQ AX, AX
	JEQ   none
	LEAQ  clockGettime<>(SB), AX
	MOVQ  AX, runtime·vdsoClockgettimeSym(SB)

none:
	RET

// This is called as C is, with the clock in DI and a *timespec in SI.
TEXT clockGettime<>(SB), NOSPLIT|NOFRAME, $0
	MOVQ  ·kernel(SB), AX
	TESTL DI, DI          // CLOCK_REALTIME is 0
	JEQ   wall
	JMP   AX

wall:
	PUSHQ SI              // which also aligns the stack
	CALL  AX
	POPQ  SI
	MOVQ  ·seconds(SB), CX
	ADDQ  CX, (SI)
	RET
