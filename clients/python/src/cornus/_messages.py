"""The messages of log.proto, txn.proto and keys.proto. Written by generate_messages.py: do not edit."""

from __future__ import annotations

from base64 import b64decode
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import Message

_DESCRIPTORS = """
CrEZChBjb3JudXMvbG9nLnByb3RvEgljb3JudXMudjEiNQoFVHhuSWQSFgoGbWljcm9zGAEgAigG
UgZtaWNyb3MSFAoFbm9uY2UYAiACKAZSBW5vbmNlIjwKCFBvc2l0aW9uEhQKBWVwb2NoGAEgAigE
UgVlcG9jaBIaCghzZXF1ZW5jZRgCIAIoBFIIc2VxdWVuY2Ui2wEKBlJlY29yZBImCgVzdGF0ZRgB
IAIoDjIQLmNvcm51cy52MS5TdGF0ZVIFc3RhdGUSGgoIcHJvdG9jb2wYAiACKA1SCHByb3RvY29s
EiAKC2Nvb3JkaW5hdG9yGAMgAigNUgtjb29yZGluYXRvchImCgxwYXJ0aWNpcGFudHMYBCADKA1C
AhABUgxwYXJ0aWNpcGFudHMSLwoIcG9zaXRpb24YBSABKAsyEy5jb3JudXMudjEuUG9zaXRpb25S
CHBvc2l0aW9uEhIKBGRhdGEYBiACKAxSBGRhdGEiVQoEU2xvdBIiCgN0eG4YASACKAsyEC5jb3Ju
dXMudjEuVHhuSWRSA3R4bhIpCgZyZWNvcmQYAiACKAsyES5jb3JudXMudjEuUmVjb3JkUgZyZWNv
cmQiWwoFT3duZXISFAoFZXBvY2gYASACKARSBWVwb2NoEhQKBWNsYWltGAIgAigGUgVjbGFpbRIm
CgVsZWFzZRgDIAIoCzIQLmNvcm51cy52MS5MZWFzZVIFbGVhc2UiZwoFTGVhc2USKQoFcHVsc2UY
ASACKAsyEy5jb3JudXMudjEuUG9zaXRpb25SBXB1bHNlEh8KC2R1cmF0aW9uX21zGAIgAigNUgpk
dXJhdGlvbk1zEhIKBG5vZGUYAyACKAlSBG5vZGUi0gEKB0xvZ09uY2USHAoJcGFydGl0aW9uGAEg
AigNUglwYXJ0aXRpb24SIgoDdHhuGAIgAigLMhAuY29ybnVzLnYxLlR4bklkUgN0eG4SKQoGcmVj
b3JkGAMgAigLMhEuY29ybnVzLnYxLlJlY29yZFIGcmVjb3JkEhQKBWVwb2NoGAQgAigEUgVlcG9j
aBIhCgxmaXJzdF93cml0ZXIYBSACKAhSC2ZpcnN0V3JpdGVyEiEKCmZvcndhcmRfdG8YBiADKA1C
AhABUglmb3J3YXJkVG8iRQoHRGVjaWRlZBIiCgN0eG4YASACKAsyEC5jb3JudXMudjEuVHhuSWRS
A3R4bhIWCgZjb21taXQYAiACKAhSBmNvbW1pdCJeCgxMb2dEZWNpc2lvbnMSHAoJcGFydGl0aW9u
GAEgAigNUglwYXJ0aXRpb24SMAoJZGVjaXNpb25zGAIgAygLMhIuY29ybnVzLnYxLkRlY2lkZWRS
CWRlY2lzaW9ucyJMCghSZWFkU2xvdBIcCglwYXJ0aXRpb24YASACKA1SCXBhcnRpdGlvbhIiCgN0
eG4YAiACKAsyEC5jb3JudXMudjEuVHhuSWRSA3R4biJlCglTY2FuU2xvdHMSHAoJcGFydGl0aW9u
GAEgAigNUglwYXJ0aXRpb24SFAoFZXBvY2gYAiACKARSBWVwb2NoEiQKBGZyb20YAyACKAsyEC5j
b3JudXMudjEuVHhuSWRSBGZyb20iVwoIU2xvdFBhZ2USJQoFc2xvdHMYASADKAsyDy5jb3JudXMu
djEuU2xvdFIFc2xvdHMSJAoEbmV4dBgCIAEoCzIQLmNvcm51cy52MS5UeG5JZFIEbmV4dCIpCglS
ZWFkT3duZXISHAoJcGFydGl0aW9uGAEgAigNUglwYXJ0aXRpb24iUQoFRmVuY2USHAoJcGFydGl0
aW9uGAEgAigNUglwYXJ0aXRpb24SFAoFZXBvY2gYAiACKARSBWVwb2NoEhQKBWNsYWltGAMgAigG
UgVjbGFpbSJNCgVSZW5ldxIcCglwYXJ0aXRpb24YASACKA1SCXBhcnRpdGlvbhImCgVsZWFzZRgC
IAIoCzIQLmNvcm51cy52MS5MZWFzZVIFbGVhc2UimQEKBFRyaW0SHAoJcGFydGl0aW9uGAEgAigN
UglwYXJ0aXRpb24SFAoFZXBvY2gYAiACKARSBWVwb2NoEi4KCXdhdGVybWFyaxgDIAIoCzIQLmNv
cm51cy52MS5UeG5JZFIJd2F0ZXJtYXJrEi0KB2NvdmVyZWQYBCACKAsyEy5jb3JudXMudjEuUG9z
aXRpb25SB2NvdmVyZWQiaQoJV3JpdGVCbG9iEhwKCXBhcnRpdGlvbhgBIAIoDVIJcGFydGl0aW9u
EhQKBWVwb2NoGAIgAigEUgVlcG9jaBISCgRuYW1lGAMgAigJUgRuYW1lEhQKBXZhbHVlGAQgASgM
UgV2YWx1ZSI8CghSZWFkQmxvYhIcCglwYXJ0aXRpb24YASACKA1SCXBhcnRpdGlvbhISCgRuYW1l
GAIgAigJUgRuYW1lIkEKCUxpc3RCbG9icxIcCglwYXJ0aXRpb24YASACKA1SCXBhcnRpdGlvbhIW
CgZwcmVmaXgYAiACKAlSBnByZWZpeCIcCgRCbG9iEhQKBXZhbHVlGAEgASgMUgV2YWx1ZSIhCglC
bG9iTmFtZXMSFAoFbmFtZXMYASADKAlSBW5hbWVzIkkKBUVudHJ5EhAKA2tleRgBIAIoDFIDa2V5
EhgKB3ZlcnNpb24YAiACKARSB3ZlcnNpb24SFAoFdmFsdWUYAyACKAxSBXZhbHVlIoIBCg5Db21w
YXJlQW5kU3dhcBIQCgNrZXkYASACKAxSA2tleRIpChBleHBlY3RlZF92ZXJzaW9uGAIgAigEUg9l
eHBlY3RlZFZlcnNpb24SFAoFdmFsdWUYAyABKAxSBXZhbHVlEh0KCnJlcXVlc3RfaWQYBCACKAZS
CXJlcXVlc3RJZCJMCgRTd2FwEhgKB3N3YXBwZWQYASACKAhSB3N3YXBwZWQSKgoHY3VycmVudBgC
IAIoCzIQLmNvcm51cy52MS5FbnRyeVIHY3VycmVudCIaCgZHZXRLZXkSEAoDa2V5GAEgAigMUgNr
ZXkiVAoIU2NhbktleXMSHAoJcGFydGl0aW9uGAEgAigNUglwYXJ0aXRpb24SFgoGcHJlZml4GAIg
AigMUgZwcmVmaXgSEgoEZnJvbRgDIAIoDFIEZnJvbSJJCgdLZXlQYWdlEioKB2VudHJpZXMYASAD
KAsyEC5jb3JudXMudjEuRW50cnlSB2VudHJpZXMSEgoEbmV4dBgCIAEoDFIEbmV4dCIHCgVFbXB0
eSpBCgVTdGF0ZRIJCgVFTVBUWRAAEgcKA1lFUxABEgoKBkNPTU1JVBACEgkKBUFCT1JUEAMSDQoJ
Rk9SR09UVEVOEAQy2gUKA0xvZxIwCgdMb2dPbmNlEhIuY29ybnVzLnYxLkxvZ09uY2UaES5jb3Ju
dXMudjEuUmVjb3JkEjkKDExvZ0RlY2lzaW9ucxIXLmNvcm51cy52MS5Mb2dEZWNpc2lvbnMaEC5j
b3JudXMudjEuRW1wdHkSMgoIUmVhZFNsb3QSEy5jb3JudXMudjEuUmVhZFNsb3QaES5jb3JudXMu
djEuUmVjb3JkEjYKCVNjYW5TbG90cxIULmNvcm51cy52MS5TY2FuU2xvdHMaEy5jb3JudXMudjEu
U2xvdFBhZ2USMwoJUmVhZE93bmVyEhQuY29ybnVzLnYxLlJlYWRPd25lchoQLmNvcm51cy52MS5P
d25lchIrCgVGZW5jZRIQLmNvcm51cy52MS5GZW5jZRoQLmNvcm51cy52MS5Pd25lchIrCgVSZW5l
dxIQLmNvcm51cy52MS5SZW5ldxoQLmNvcm51cy52MS5FbXB0eRIpCgRUcmltEg8uY29ybnVzLnYx
LlRyaW0aEC5jb3JudXMudjEuRW1wdHkSMwoJV3JpdGVCbG9iEhQuY29ybnVzLnYxLldyaXRlQmxv
YhoQLmNvcm51cy52MS5FbXB0eRIwCghSZWFkQmxvYhITLmNvcm51cy52MS5SZWFkQmxvYhoPLmNv
cm51cy52MS5CbG9iEjcKCUxpc3RCbG9icxIULmNvcm51cy52MS5MaXN0QmxvYnMaFC5jb3JudXMu
djEuQmxvYk5hbWVzEjwKDkNvbXBhcmVBbmRTd2FwEhkuY29ybnVzLnYxLkNvbXBhcmVBbmRTd2Fw
Gg8uY29ybnVzLnYxLlN3YXASLQoGR2V0S2V5EhEuY29ybnVzLnYxLkdldEtleRoQLmNvcm51cy52
MS5FbnRyeRIzCghTY2FuS2V5cxITLmNvcm51cy52MS5TY2FuS2V5cxoSLmNvcm51cy52MS5LZXlQ
YWdlCuUOChBjb3JudXMvdHhuLnByb3RvEgljb3JudXMudjEaEGNvcm51cy9sb2cucHJvdG8ipwMK
Ak9wEhAKA2tleRgBIAIoDFIDa2V5EiQKA2dldBgCIAEoCzIQLmNvcm51cy52MS5FbXB0eUgAUgNn
ZXQSEgoDcHV0GAMgASgMSABSA3B1dBIqCgZkZWxldGUYBCABKAsyEC5jb3JudXMudjEuRW1wdHlI
AFIGZGVsZXRlEhgKBmFwcGVuZBgFIAEoDEgAUgZhcHBlbmQSEgoDYWRkGAYgASgSSABSA2FkZBIo
CgVwYXRjaBgHIAEoCzIQLmNvcm51cy52MS5QYXRjaEgAUgVwYXRjaBImCgRzY2FuGAggASgLMhAu
Y29ybnVzLnYxLlJhbmdlSABSBHNjYW4SOAoOZ2V0X2Zvcl91cGRhdGUYCSABKAsyEC5jb3JudXMu
djEuRW1wdHlIAFIMZ2V0Rm9yVXBkYXRlEisKBmV4cGVjdBgKIAEoCzIRLmNvcm51cy52MS5FeHBl
Y3RIAFIGZXhwZWN0EjgKC2JvdW5kZWRfYWRkGAsgASgLMhUuY29ybnVzLnYxLkJvdW5kZWRBZGRI
AFIKYm91bmRlZEFkZEIICgZhY3Rpb24iHgoGRXhwZWN0EhQKBXZhbHVlGAEgASgMUgV2YWx1ZSJG
CgpCb3VuZGVkQWRkEhQKBWRlbHRhGAEgAigSUgVkZWx0YRIQCgNtaW4YAiABKBJSA21pbhIQCgNt
YXgYAyABKBJSA21heCI1CgVQYXRjaBIWCgZvZmZzZXQYASACKA1SBm9mZnNldBIUCgVieXRlcxgC
IAIoDFIFYnl0ZXMiLwoFUmFuZ2USEAoDZW5kGAEgAigMUgNlbmQSFAoFbGltaXQYAiACKA1SBWxp
bWl0Ii0KA1JvdxIQCgNrZXkYASACKAxSA2tleRIUCgV2YWx1ZRgCIAIoDFIFdmFsdWUiRAoIT3BS
ZXN1bHQSFAoFdmFsdWUYASABKAxSBXZhbHVlEiIKBHJvd3MYAiADKAsyDi5jb3JudXMudjEuUm93
UgRyb3dzIogCCgpUeG5SZXF1ZXN0EiIKA3R4bhgBIAIoCzIQLmNvcm51cy52MS5UeG5JZFIDdHhu
EhIKBHN0ZXAYAiACKA1SBHN0ZXASHwoDb3BzGAMgAygLMg0uY29ybnVzLnYxLk9wUgNvcHMSLgoE
dGhlbhgEIAIoDjIaLmNvcm51cy52MS5UeG5SZXF1ZXN0LlRoZW5SBHRoZW4SGgoIcHJvdG9jb2wY
BSACKAlSCHByb3RvY29sEiMKDWVhcmx5X3JlbGVhc2UYBiACKAhSDGVhcmx5UmVsZWFzZSIwCgRU
aGVuEgoKBkNPTU1JVBAAEg0KCVNUQVlfT1BFThABEg0KCVJPTExfQkFDSxACIocCCghUeG5SZXBs
eRI1CgdvdXRjb21lGAEgAigOMhsuY29ybnVzLnYxLlR4blJlcGx5Lk91dGNvbWVSB291dGNvbWUS
LQoHcmVzdWx0cxgCIAMoCzITLmNvcm51cy52MS5PcFJlc3VsdFIHcmVzdWx0cxIsCgdmYWlsdXJl
GAMgASgLMhIuY29ybnVzLnYxLkZhaWx1cmVSB2ZhaWx1cmUSKQoGdGltaW5nGAQgAigLMhEuY29y
bnVzLnYxLlRpbWluZ1IGdGltaW5nIjwKB091dGNvbWUSCwoHVU5LTk9XThAAEg0KCUNPTU1JVFRF
RBABEgsKB0FCT1JURUQQAhIICgRPUEVOEAMihwEKBlRpbWluZxIdCgpleGVjdXRlX3VzGAEgAigE
UglleGVjdXRlVXMSHQoKcHJlcGFyZV91cxgCIAIoBFIJcHJlcGFyZVVzEhsKCWNvbW1pdF91cxgD
IAIoBFIIY29tbWl0VXMSIgoMcGFydGljaXBhbnRzGAQgAigNUgxwYXJ0aWNpcGFudHMi8QEKB0Zh
aWx1cmUSKwoEa2luZBgBIAIoDjIXLmNvcm51cy52MS5GYWlsdXJlLktpbmRSBGtpbmQSGAoHbWVz
c2FnZRgCIAIoCVIHbWVzc2FnZRISCgRoaW50GAMgASgJUgRoaW50IooBCgRLaW5kEg8KC1VOQVZB
SUxBQkxFEAASCwoHSU5WQUxJRBABEgoKBkZFTkNFRBACEg4KCldST05HX05PREUQAxIMCghDT05G
TElDVBAEEg4KCk9WRVJMT0FERUQQBRINCglGT1JHT1RURU4QBhIKCgZERU5JRUQQBxIPCgtST0xM
RURfQkFDSxAIIjQKDk91dGNvbWVSZXF1ZXN0EiIKA3R4bhgBIAIoCzIQLmNvcm51cy52MS5UeG5J
ZFIDdHhuMnwKDFRyYW5zYWN0aW9ucxIxCgNSdW4SFS5jb3JudXMudjEuVHhuUmVxdWVzdBoTLmNv
cm51cy52MS5UeG5SZXBseRI5CgdPdXRjb21lEhkuY29ybnVzLnYxLk91dGNvbWVSZXF1ZXN0GhMu
Y29ybnVzLnYxLlR4blJlcGx5CqkOChFjb3JudXMva2V5cy5wcm90bxIJY29ybnVzLnYxGhBjb3Ju
dXMvbG9nLnByb3RvGhBjb3JudXMvdHhuLnByb3RvIl4KCkNvbXBhcmlzb24SEAoDa2V5GAEgAigM
UgNrZXkSGgoHdmVyc2lvbhgCIAEoBEgAUgd2ZXJzaW9uEhYKBXZhbHVlGAMgASgMSABSBXZhbHVl
QgoKCGV4cGVjdGVkIjIKCEtleVdyaXRlEhAKA2tleRgBIAIoDFIDa2V5EhQKBXZhbHVlGAIgASgM
UgV2YWx1ZSKQAQoJV3JpdGVLZXlzEjcKC2NvbXBhcmlzb25zGAEgAygLMhUuY29ybnVzLnYxLkNv
bXBhcmlzb25SC2NvbXBhcmlzb25zEisKBndyaXRlcxgCIAMoCzITLmNvcm51cy52MS5LZXlXcml0
ZVIGd3JpdGVzEh0KCnJlcXVlc3RfaWQYAyABKAZSCXJlcXVlc3RJZCJaCgdXcml0dGVuEh4KCHZl
cnNpb25zGAEgAygEQgIQAVIIdmVyc2lvbnMSLwoIbWlzbWF0Y2gYAiABKAsyEy5jb3JudXMudjEu
TWlzbWF0Y2hSCG1pc21hdGNoIkQKCE1pc21hdGNoEh4KCmNvbXBhcmlzb24YASACKA1SCmNvbXBh
cmlzb24SGAoHdmVyc2lvbhgCIAIoBFIHdmVyc2lvbiIoCgZDdXJzb3ISHgoIdmVyc2lvbnMYASAD
KARCAhABUgh2ZXJzaW9ucyJrCghMaXN0S2V5cxIWCgZwcmVmaXgYASACKAxSBnByZWZpeBIUCgVz
dGFydBgCIAEoDFIFc3RhcnQSFAoFbGltaXQYAyABKA1SBWxpbWl0EhsKCWtleXNfb25seRgEIAEo
CFIIa2V5c09ubHkidAoHTGlzdGluZxIqCgdlbnRyaWVzGAEgAygLMhAuY29ybnVzLnYxLkVudHJ5
UgdlbnRyaWVzEhIKBG5leHQYAiABKAxSBG5leHQSKQoGY3Vyc29yGAMgAigLMhEuY29ybnVzLnYx
LkN1cnNvclIGY3Vyc29yIkwKCVdhdGNoS2V5cxIWCgZwcmVmaXgYASACKAxSBnByZWZpeBInCgVh
ZnRlchgCIAEoCzIRLmNvcm51cy52MS5DdXJzb3JSBWFmdGVyIkoKBkNoYW5nZRIQCgNrZXkYASAC
KAxSA2tleRIYCgd2ZXJzaW9uGAIgAigEUgd2ZXJzaW9uEhQKBXZhbHVlGAMgASgMUgV2YWx1ZSJh
CgdDaGFuZ2VzEisKB2NoYW5nZXMYASADKAsyES5jb3JudXMudjEuQ2hhbmdlUgdjaGFuZ2VzEikK
BmN1cnNvchgCIAIoCzIRLmNvcm51cy52MS5DdXJzb3JSBmN1cnNvciKkAQoKS2V5UmVxdWVzdBIO
CgJpZBgBIAIoBFICaWQSLAoFd3JpdGUYAiABKAsyFC5jb3JudXMudjEuV3JpdGVLZXlzSABSBXdy
aXRlEiUKA2dldBgDIAEoCzIRLmNvcm51cy52MS5HZXRLZXlIAFIDZ2V0EikKBGxpc3QYBCABKAsy
Ey5jb3JudXMudjEuTGlzdEtleXNIAFIEbGlzdEIGCgRjYWxsIt4BCghLZXlSZXBseRIOCgJpZBgB
IAIoBFICaWQSLgoHd3JpdHRlbhgCIAEoCzISLmNvcm51cy52MS5Xcml0dGVuSABSB3dyaXR0ZW4S
KAoFZW50cnkYAyABKAsyEC5jb3JudXMudjEuRW50cnlIAFIFZW50cnkSLgoHbGlzdGluZxgEIAEo
CzISLmNvcm51cy52MS5MaXN0aW5nSABSB2xpc3RpbmcSLgoHZmFpbHVyZRgFIAEoCzISLmNvcm51
cy52MS5GYWlsdXJlSABSB2ZhaWx1cmVCCAoGYW5zd2VyIkAKC0tleVJlcXVlc3RzEjEKCHJlcXVl
c3RzGAEgAygLMhUuY29ybnVzLnYxLktleVJlcXVlc3RSCHJlcXVlc3RzIjsKCktleVJlcGxpZXMS
LQoHcmVwbGllcxgBIAMoCzITLmNvcm51cy52MS5LZXlSZXBseVIHcmVwbGllczKKAgoES2V5cxIx
CgVXcml0ZRIULmNvcm51cy52MS5Xcml0ZUtleXMaEi5jb3JudXMudjEuV3JpdHRlbhIqCgNHZXQS
ES5jb3JudXMudjEuR2V0S2V5GhAuY29ybnVzLnYxLkVudHJ5Ei8KBExpc3QSEy5jb3JudXMudjEu
TGlzdEtleXMaEi5jb3JudXMudjEuTGlzdGluZxIzCgVXYXRjaBIULmNvcm51cy52MS5XYXRjaEtl
eXMaEi5jb3JudXMudjEuQ2hhbmdlczABEj0KCEV4Y2hhbmdlEhYuY29ybnVzLnYxLktleVJlcXVl
c3RzGhUuY29ybnVzLnYxLktleVJlcGxpZXMoATAB
"""

if TYPE_CHECKING:
    _Bytes = bytes

    class TxnId(Message):
        micros: int
        nonce: int

        def __init__(
            self,
            *,
            micros: int,
            nonce: int,
        ) -> None: ...

    class Position(Message):
        epoch: int
        sequence: int

        def __init__(
            self,
            *,
            epoch: int,
            sequence: int,
        ) -> None: ...

    class Record(Message):
        state: int
        protocol: int
        coordinator: int
        participants: Sequence[int]
        position: Position
        data: _Bytes

        def __init__(
            self,
            *,
            state: int,
            protocol: int,
            coordinator: int,
            participants: Sequence[int] | None = None,
            position: Position | None = None,
            data: _Bytes,
        ) -> None: ...

    class Slot(Message):
        txn: TxnId
        record: Record

        def __init__(
            self,
            *,
            txn: TxnId,
            record: Record,
        ) -> None: ...

    class Owner(Message):
        epoch: int
        claim: int
        lease: Lease

        def __init__(
            self,
            *,
            epoch: int,
            claim: int,
            lease: Lease,
        ) -> None: ...

    class Lease(Message):
        pulse: Position
        duration_ms: int
        node: str

        def __init__(
            self,
            *,
            pulse: Position,
            duration_ms: int,
            node: str,
        ) -> None: ...

    class LogOnce(Message):
        partition: int
        txn: TxnId
        record: Record
        epoch: int
        first_writer: bool
        forward_to: Sequence[int]

        def __init__(
            self,
            *,
            partition: int,
            txn: TxnId,
            record: Record,
            epoch: int,
            first_writer: bool,
            forward_to: Sequence[int] | None = None,
        ) -> None: ...

    class Decided(Message):
        txn: TxnId
        commit: bool

        def __init__(
            self,
            *,
            txn: TxnId,
            commit: bool,
        ) -> None: ...

    class LogDecisions(Message):
        partition: int
        decisions: Sequence[Decided]

        def __init__(
            self,
            *,
            partition: int,
            decisions: Sequence[Decided] | None = None,
        ) -> None: ...

    class ReadSlot(Message):
        partition: int
        txn: TxnId

        def __init__(
            self,
            *,
            partition: int,
            txn: TxnId,
        ) -> None: ...

    class ScanSlots(Message):
        partition: int
        epoch: int

        def __init__(
            self,
            *,
            partition: int,
            epoch: int,
            **reserved: object,
        ) -> None: ...

    class SlotPage(Message):
        slots: Sequence[Slot]
        next: TxnId

        def __init__(
            self,
            *,
            slots: Sequence[Slot] | None = None,
            next: TxnId | None = None,
        ) -> None: ...

    class ReadOwner(Message):
        partition: int

        def __init__(
            self,
            *,
            partition: int,
        ) -> None: ...

    class Fence(Message):
        partition: int
        epoch: int
        claim: int

        def __init__(
            self,
            *,
            partition: int,
            epoch: int,
            claim: int,
        ) -> None: ...

    class Renew(Message):
        partition: int
        lease: Lease

        def __init__(
            self,
            *,
            partition: int,
            lease: Lease,
        ) -> None: ...

    class Trim(Message):
        partition: int
        epoch: int
        watermark: TxnId
        covered: Position

        def __init__(
            self,
            *,
            partition: int,
            epoch: int,
            watermark: TxnId,
            covered: Position,
        ) -> None: ...

    class WriteBlob(Message):
        partition: int
        epoch: int
        name: str
        value: _Bytes

        def __init__(
            self,
            *,
            partition: int,
            epoch: int,
            name: str,
            value: _Bytes | None = None,
        ) -> None: ...

    class ReadBlob(Message):
        partition: int
        name: str

        def __init__(
            self,
            *,
            partition: int,
            name: str,
        ) -> None: ...

    class ListBlobs(Message):
        partition: int
        prefix: str

        def __init__(
            self,
            *,
            partition: int,
            prefix: str,
        ) -> None: ...

    class Blob(Message):
        value: _Bytes

        def __init__(
            self,
            *,
            value: _Bytes | None = None,
        ) -> None: ...

    class BlobNames(Message):
        names: Sequence[str]

        def __init__(
            self,
            *,
            names: Sequence[str] | None = None,
        ) -> None: ...

    class Entry(Message):
        key: _Bytes
        version: int
        value: _Bytes

        def __init__(
            self,
            *,
            key: _Bytes,
            version: int,
            value: _Bytes,
        ) -> None: ...

    class CompareAndSwap(Message):
        key: _Bytes
        expected_version: int
        value: _Bytes
        request_id: int

        def __init__(
            self,
            *,
            key: _Bytes,
            expected_version: int,
            value: _Bytes | None = None,
            request_id: int,
        ) -> None: ...

    class Swap(Message):
        swapped: bool
        current: Entry

        def __init__(
            self,
            *,
            swapped: bool,
            current: Entry,
        ) -> None: ...

    class GetKey(Message):
        key: _Bytes

        def __init__(
            self,
            *,
            key: _Bytes,
        ) -> None: ...

    class ScanKeys(Message):
        partition: int
        prefix: _Bytes

        def __init__(
            self,
            *,
            partition: int,
            prefix: _Bytes,
            **reserved: object,
        ) -> None: ...

    class KeyPage(Message):
        entries: Sequence[Entry]
        next: _Bytes

        def __init__(
            self,
            *,
            entries: Sequence[Entry] | None = None,
            next: _Bytes | None = None,
        ) -> None: ...

    class Empty(Message):
        def __init__(
            self,
        ) -> None: ...

    class Op(Message):
        key: _Bytes
        get: Empty
        put: _Bytes
        delete: Empty
        append: _Bytes
        add: int
        patch: Patch
        scan: Range
        get_for_update: Empty
        expect: Expect
        bounded_add: BoundedAdd

        def __init__(
            self,
            *,
            key: _Bytes,
            get: Empty | None = None,
            put: _Bytes | None = None,
            delete: Empty | None = None,
            append: _Bytes | None = None,
            add: int | None = None,
            patch: Patch | None = None,
            scan: Range | None = None,
            get_for_update: Empty | None = None,
            expect: Expect | None = None,
            bounded_add: BoundedAdd | None = None,
        ) -> None: ...

    class Expect(Message):
        value: _Bytes

        def __init__(
            self,
            *,
            value: _Bytes | None = None,
        ) -> None: ...

    class BoundedAdd(Message):
        delta: int
        min: int
        max: int

        def __init__(
            self,
            *,
            delta: int,
            min: int | None = None,
            max: int | None = None,
        ) -> None: ...

    class Patch(Message):
        offset: int
        bytes: _Bytes

        def __init__(
            self,
            *,
            offset: int,
            bytes: _Bytes,
        ) -> None: ...

    class Range(Message):
        end: _Bytes
        limit: int

        def __init__(
            self,
            *,
            end: _Bytes,
            limit: int,
        ) -> None: ...

    class Row(Message):
        key: _Bytes
        value: _Bytes

        def __init__(
            self,
            *,
            key: _Bytes,
            value: _Bytes,
        ) -> None: ...

    class OpResult(Message):
        value: _Bytes
        rows: Sequence[Row]

        def __init__(
            self,
            *,
            value: _Bytes | None = None,
            rows: Sequence[Row] | None = None,
        ) -> None: ...

    class TxnRequest(Message):
        COMMIT: ClassVar[int]
        STAY_OPEN: ClassVar[int]
        ROLL_BACK: ClassVar[int]
        txn: TxnId
        step: int
        ops: Sequence[Op]
        then: int
        protocol: str
        early_release: bool

        def __init__(
            self,
            *,
            txn: TxnId,
            step: int,
            ops: Sequence[Op] | None = None,
            then: int,
            protocol: str,
            early_release: bool,
        ) -> None: ...

    class TxnReply(Message):
        UNKNOWN: ClassVar[int]
        COMMITTED: ClassVar[int]
        ABORTED: ClassVar[int]
        OPEN: ClassVar[int]
        outcome: int
        results: Sequence[OpResult]
        failure: Failure
        timing: Timing

        def __init__(
            self,
            *,
            outcome: int,
            results: Sequence[OpResult] | None = None,
            failure: Failure | None = None,
            timing: Timing,
        ) -> None: ...

    class Timing(Message):
        execute_us: int
        prepare_us: int
        commit_us: int
        participants: int

        def __init__(
            self,
            *,
            execute_us: int,
            prepare_us: int,
            commit_us: int,
            participants: int,
        ) -> None: ...

    class Failure(Message):
        UNAVAILABLE: ClassVar[int]
        INVALID: ClassVar[int]
        FENCED: ClassVar[int]
        WRONG_NODE: ClassVar[int]
        CONFLICT: ClassVar[int]
        OVERLOADED: ClassVar[int]
        FORGOTTEN: ClassVar[int]
        DENIED: ClassVar[int]
        ROLLED_BACK: ClassVar[int]
        kind: int
        message: str
        hint: str

        def __init__(
            self,
            *,
            kind: int,
            message: str,
            hint: str | None = None,
        ) -> None: ...

    class OutcomeRequest(Message):
        txn: TxnId

        def __init__(
            self,
            *,
            txn: TxnId,
        ) -> None: ...

    class Comparison(Message):
        key: _Bytes
        version: int
        value: _Bytes

        def __init__(
            self,
            *,
            key: _Bytes,
            version: int | None = None,
            value: _Bytes | None = None,
        ) -> None: ...

    class KeyWrite(Message):
        key: _Bytes
        value: _Bytes

        def __init__(
            self,
            *,
            key: _Bytes,
            value: _Bytes | None = None,
        ) -> None: ...

    class WriteKeys(Message):
        comparisons: Sequence[Comparison]
        writes: Sequence[KeyWrite]
        request_id: int

        def __init__(
            self,
            *,
            comparisons: Sequence[Comparison] | None = None,
            writes: Sequence[KeyWrite] | None = None,
            request_id: int | None = None,
        ) -> None: ...

    class Written(Message):
        versions: Sequence[int]
        mismatch: Mismatch

        def __init__(
            self,
            *,
            versions: Sequence[int] | None = None,
            mismatch: Mismatch | None = None,
        ) -> None: ...

    class Mismatch(Message):
        comparison: int
        version: int

        def __init__(
            self,
            *,
            comparison: int,
            version: int,
        ) -> None: ...

    class Cursor(Message):
        versions: Sequence[int]

        def __init__(
            self,
            *,
            versions: Sequence[int] | None = None,
        ) -> None: ...

    class ListKeys(Message):
        prefix: _Bytes
        start: _Bytes
        limit: int
        keys_only: bool

        def __init__(
            self,
            *,
            prefix: _Bytes,
            start: _Bytes | None = None,
            limit: int | None = None,
            keys_only: bool | None = None,
        ) -> None: ...

    class Listing(Message):
        entries: Sequence[Entry]
        next: _Bytes
        cursor: Cursor

        def __init__(
            self,
            *,
            entries: Sequence[Entry] | None = None,
            next: _Bytes | None = None,
            cursor: Cursor,
        ) -> None: ...

    class WatchKeys(Message):
        prefix: _Bytes
        after: Cursor

        def __init__(
            self,
            *,
            prefix: _Bytes,
            after: Cursor | None = None,
        ) -> None: ...

    class Change(Message):
        key: _Bytes
        version: int
        value: _Bytes

        def __init__(
            self,
            *,
            key: _Bytes,
            version: int,
            value: _Bytes | None = None,
        ) -> None: ...

    class Changes(Message):
        changes: Sequence[Change]
        cursor: Cursor

        def __init__(
            self,
            *,
            changes: Sequence[Change] | None = None,
            cursor: Cursor,
        ) -> None: ...

    class KeyRequest(Message):
        id: int
        write: WriteKeys
        get: GetKey
        list: ListKeys

        def __init__(
            self,
            *,
            id: int,
            write: WriteKeys | None = None,
            get: GetKey | None = None,
            list: ListKeys | None = None,
        ) -> None: ...

    class KeyReply(Message):
        id: int
        written: Written
        entry: Entry
        listing: Listing
        failure: Failure

        def __init__(
            self,
            *,
            id: int,
            written: Written | None = None,
            entry: Entry | None = None,
            listing: Listing | None = None,
            failure: Failure | None = None,
        ) -> None: ...

    class KeyRequests(Message):
        requests: Sequence[KeyRequest]

        def __init__(
            self,
            *,
            requests: Sequence[KeyRequest] | None = None,
        ) -> None: ...

    class KeyReplies(Message):
        replies: Sequence[KeyReply]

        def __init__(
            self,
            *,
            replies: Sequence[KeyReply] | None = None,
        ) -> None: ...
else:
    _pool = descriptor_pool.DescriptorPool()
    for _file in descriptor_pb2.FileDescriptorSet.FromString(b64decode(_DESCRIPTORS)).file:
        for _name, _message in _pool.AddSerializedFile(_file.SerializeToString()).message_types_by_name.items():
            globals()[_name] = message_factory.GetMessageClass(_message)
