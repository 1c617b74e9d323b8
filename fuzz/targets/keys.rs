#![no_main]
davit_fuzz::fuzz!(Keys);
