(* Fit the two calls and the lines down to rec_length to your master's DP-V1 class 1 read and write.
   rec_done and rec_error must be TRUE for one call only. A transfer whose rec_status is 16#xx80C0xx
   to 16#xx80C3xx is tried again. *)
outbox[0] := WORD_TO_BYTE(SHR(value, 8));
outbox[1] := WORD_TO_BYTE(value AND WORD#16#00FF);
reader(REQ := start AND NOT is_write, ID := id, INDEX := DINT_TO_INT(index), MLEN := DINT_TO_INT(length), RECORD := inbox);
writer(REQ := start AND is_write, ID := id, INDEX := DINT_TO_INT(index), LEN := DINT_TO_INT(length), RECORD := outbox);
rec_busy := reader.BUSY OR writer.BUSY;
IF is_write THEN
    rec_done := writer.DONE;
    rec_error := writer.ERROR;
    rec_status := writer.STATUS;
ELSE
    rec_done := reader.VALID;
    rec_error := reader.ERROR;
    rec_status := reader.STATUS;
END_IF;
rec_length := INT_TO_DINT(reader.LEN);

rec_0 := SHL(BYTE_TO_WORD(inbox[0]), 8) OR BYTE_TO_WORD(inbox[1]);
rec_1 := SHL(BYTE_TO_WORD(inbox[2]), 8) OR BYTE_TO_WORD(inbox[3]);
rec_2 := SHL(BYTE_TO_WORD(inbox[4]), 8) OR BYTE_TO_WORD(inbox[5]);
rec_3 := SHL(BYTE_TO_WORD(inbox[6]), 8) OR BYTE_TO_WORD(inbox[7]);
rec_4 := SHL(BYTE_TO_WORD(inbox[8]), 8) OR BYTE_TO_WORD(inbox[9]);
rec_5 := SHL(BYTE_TO_WORD(inbox[10]), 8) OR BYTE_TO_WORD(inbox[11]);
rec_6 := SHL(BYTE_TO_WORD(inbox[12]), 8) OR BYTE_TO_WORD(inbox[13]);
rec_7 := SHL(BYTE_TO_WORD(inbox[14]), 8) OR BYTE_TO_WORD(inbox[15]);

(* IEEE 754 by arithmetic, since PLCs differ in what DWORD_TO_REAL does. What can be no rating gives 0. *)
exponent := WORD_TO_DINT(rec_0) / 128;
mantissa := ((WORD_TO_DINT(rec_0) MOD 128) + 128) * 65536 + WORD_TO_DINT(rec_1);
rec_number := 0.0;
IF (exponent > 100) AND (exponent < 160) THEN
    rec_number := DINT_TO_REAL(mantissa) * EXPT(REAL#2.0, DINT_TO_REAL(exponent - 150));
END_IF;
