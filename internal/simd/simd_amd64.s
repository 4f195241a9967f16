#include "textflag.h"

// FILL puts the low byte of AX in every byte of a register.
#define FILL(x, y) \
	VMOVD        AX, x \
	VPBROADCASTB x, y

// func stopsAVX2(bitmap, text *byte, blocks int)
TEXT ·stopsAVX2(SB), NOSPLIT, $0-24
	MOVQ bitmap+0(FP), DI
	MOVQ text+8(FP), SI
	MOVQ blocks+16(FP), CX
	MOVL $0x02, AX
	FILL(X0, Y0)
	MOVL $0x20, AX
	FILL(X1, Y1)
	MOVL $0x5c, AX
	FILL(X2, Y2)

block:
	VMOVDQU   (SI), Y3
	VPXOR     Y0, Y3, Y4 // a quote becomes 0x20, and control characters stay below it
	VPMINUB   Y1, Y4, Y5
	VPCMPEQB  Y4, Y5, Y5
	VPCMPEQB  Y2, Y3, Y3 // backslashes
	VPOR      Y3, Y5, Y5
	VPMOVMSKB Y5, AX
	MOVL      AX, (DI)
	ADDQ      $32, SI
	ADDQ      $4, DI
	DECQ      CX
	JNZ       block
	VZEROUPPER
	RET

// func candidateAVX2(text *byte, blocks, second, third int, a, b, c byte) int
TEXT ·candidateAVX2(SB), NOSPLIT, $0-48
	MOVQ    text+0(FP), DI
	MOVQ    blocks+8(FP), CX
	MOVQ    second+16(FP), R8
	MOVQ    third+24(FP), R9
	MOVBLZX a+32(FP), AX
	FILL(X0, Y0)
	MOVBLZX b+33(FP), AX
	FILL(X1, Y1)
	MOVBLZX c+34(FP), AX
	FILL(X2, Y2)
	MOVQ    DI, SI

block:
	VPCMPEQB  (SI), Y0, Y3
	VPCMPEQB  (SI)(R8*1), Y1, Y4
	VPCMPEQB  (SI)(R9*1), Y2, Y5
	VPAND     Y3, Y4, Y4
	VPAND     Y4, Y5, Y5
	VPMOVMSKB Y5, AX
	TESTL     AX, AX
	JNZ       found
	ADDQ      $32, SI
	DECQ      CX
	JNZ       block
	JMP       done

found:
	BSFL AX, AX
	ADDQ AX, SI

done:
	SUBQ DI, SI
	MOVQ SI, ret+40(FP)
	VZEROUPPER
	RET
