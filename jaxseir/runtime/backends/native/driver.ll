; What runs any kernel over many members. `kernels.py` describes the plan that it reads.

; One copy between an array, a row a member, and scratch memory, where lanes lie side by side.
; A lane past the last member repeats it on the way in, and is dropped on the way out.
define internal void @copy(ptr %entry, ptr %array, i64 %stride, ptr %scratch, i64 %first, i64 %count, i64 %lanes, i1 %out) {
start:
  %offset = load i64, ptr %entry
  %entries.at = getelementptr i64, ptr %entry, i64 1
  %entries = load i64, ptr %entries.at
  %size.at = getelementptr i64, ptr %entry, i64 2
  %size = load i64, ptr %size.at
  %varying.at = getelementptr i64, ptr %entry, i64 3
  %varying = load i64, ptr %varying.at
  %is.varying = icmp ne i64 %varying, 0
  %width = select i1 %is.varying, i64 %lanes, i64 1
  %step = mul i64 %width, %size
  %left = sub i64 %count, %first
  %live = call i64 @llvm.smin.i64(i64 %left, i64 %lanes)
  %rows = select i1 %out, i64 %live, i64 %width
  %last = sub i64 %count, 1
  %own = getelementptr i8, ptr %scratch, i64 %offset
  %empty = icmp eq i64 %entries, 0
  br i1 %empty, label %end, label %row
row:
  %lane = phi i64 [0, %start], [%lane.next, %row.end]
  %wanted = add i64 %first, %lane
  %member = call i64 @llvm.smin.i64(i64 %wanted, i64 %last)
  %skipped = mul i64 %member, %stride
  %theirs = getelementptr i8, ptr %array, i64 %skipped
  %place = select i1 %is.varying, i64 %lane, i64 0
  %shift = mul i64 %place, %size
  %ours = getelementptr i8, ptr %own, i64 %shift
  %from = select i1 %out, ptr %ours, ptr %theirs
  %to = select i1 %out, ptr %theirs, ptr %ours
  %from.step = select i1 %out, i64 %step, i64 %size
  %to.step = select i1 %out, i64 %size, i64 %step
  %is.wide = icmp eq i64 %size, 8
  br i1 %is.wide, label %wide, label %narrow
wide:
  %w = phi i64 [0, %row], [%w.next, %wide]
  %w.from = phi ptr [%from, %row], [%w.from.next, %wide]
  %w.to = phi ptr [%to, %row], [%w.to.next, %wide]
  %number = load i64, ptr %w.from, align 1
  store i64 %number, ptr %w.to, align 1
  %w.from.next = getelementptr i8, ptr %w.from, i64 %from.step
  %w.to.next = getelementptr i8, ptr %w.to, i64 %to.step
  %w.next = add i64 %w, 1
  %w.more = icmp slt i64 %w.next, %entries
  br i1 %w.more, label %wide, label %row.end
narrow:
  %n = phi i64 [0, %row], [%n.next, %narrow.end]
  %n.from = phi ptr [%from, %row], [%n.from.next, %narrow.end]
  %n.to = phi ptr [%to, %row], [%n.to.next, %narrow.end]
  switch i64 %size, label %one [i64 4, label %four i64 2, label %two]
four:
  %word = load i32, ptr %n.from, align 1
  store i32 %word, ptr %n.to, align 1
  br label %narrow.end
two:
  %half = load i16, ptr %n.from, align 1
  store i16 %half, ptr %n.to, align 1
  br label %narrow.end
one:
  %byte = load i8, ptr %n.from
  store i8 %byte, ptr %n.to
  br label %narrow.end
narrow.end:
  %n.from.next = getelementptr i8, ptr %n.from, i64 %from.step
  %n.to.next = getelementptr i8, ptr %n.to, i64 %to.step
  %n.next = add i64 %n, 1
  %n.more = icmp slt i64 %n.next, %entries
  br i1 %n.more, label %narrow, label %row.end
row.end:
  %lane.next = add i64 %lane, 1
  %more = icmp slt i64 %lane.next, %rows
  br i1 %more, label %row, label %end
end:
  ret void
}

; The copies of the plan's entries from `begin` to `end`. `arrays` holds an address and a stride for each.
define internal void @copies(ptr %plan, ptr %arrays, ptr %scratch, i64 %begin, i64 %end, i64 %first, i64 %count, i1 %out) {
start:
  %lanes = load i64, ptr %plan
  br label %test
test:
  %k = phi i64 [%begin, %start], [%k.next, %body]
  %more = icmp slt i64 %k, %end
  br i1 %more, label %body, label %done
body:
  %k.next = add i64 %k, 1
  %entry = getelementptr [4 x i64], ptr %plan, i64 %k.next
  %array.at = getelementptr [2 x i64], ptr %arrays, i64 %k
  %array = load ptr, ptr %array.at
  %stride.at = getelementptr i64, ptr %array.at, i64 1
  %stride = load i64, ptr %stride.at
  call void @copy(ptr %entry, ptr %array, i64 %stride, ptr %scratch, i64 %first, i64 %count, i64 %lanes, i1 %out)
  br label %test
done:
  ret void
}

; Solve the members from `from` on. Gives the first that is not done, if loops ran out of turns.
define i64 @run(ptr %block, ptr %plan, ptr %constants, ptr %arrays, ptr %scratch, i64 %from, i64 %count) {
start:
  %lanes = load i64, ptr %plan
  %mapped.at = getelementptr i64, ptr %plan, i64 1
  %mapped = load i64, ptr %mapped.at
  %inputs.at = getelementptr i64, ptr %plan, i64 2
  %inputs = load i64, ptr %inputs.at
  %all.at = getelementptr i64, ptr %plan, i64 3
  %all = load i64, ptr %all.at
  %turns.at = getelementptr i64, ptr %scratch, i64 1
  store i64 0, ptr %turns.at
  call void @copies(ptr %plan, ptr %arrays, ptr %scratch, i64 %mapped, i64 %inputs, i64 0, i64 1, i1 false)
  br label %test
test:
  %first = phi i64 [%from, %start], [%next, %save]
  %more = icmp slt i64 %first, %count
  br i1 %more, label %solve, label %done
solve:
  call void @copies(ptr %plan, ptr %arrays, ptr %scratch, i64 0, i64 %mapped, i64 %first, i64 %count, i1 false)
  call void %block(ptr %scratch, ptr %constants)
  %turns = load i64, ptr %turns.at
  %limit = load volatile i64, ptr %scratch
  %stopped = icmp sgt i64 %turns, %limit
  br i1 %stopped, label %done, label %save
save:
  call void @copies(ptr %plan, ptr %arrays, ptr %scratch, i64 %inputs, i64 %all, i64 %first, i64 %count, i1 true)
  %next = add i64 %first, %lanes
  br label %test
done:
  ret i64 %first
}

; XLA's way in. Its arguments are the inputs and the number of members, and its results are the
; outputs and the scratch memory. `foreign.py` checks the offsets against XLA's header.
define void @handle(ptr %frame, ptr %block, ptr %plan, ptr %constants, i64 %bytes, i32 %major, i32 %minor) {
start:
  %extension.at = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension.at
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %asked, label %call
asked:
  %kind.at = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %kind.at
  %for.metadata = icmp eq i32 %kind, 1
  br i1 %for.metadata, label %describe, label %call
describe:
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr i8, ptr %metadata, i64 8
  store {i64, ptr} {i64 24, ptr null}, ptr %version
  %major.at = getelementptr i8, ptr %metadata, i64 24
  store i32 %major, ptr %major.at
  %minor.at = getelementptr i8, ptr %metadata, i64 28
  store i32 %minor, ptr %minor.at
  %traits.at = getelementptr i8, ptr %metadata, i64 32
  store i32 0, ptr %traits.at
  ret void
call:
  %mapped.at = getelementptr i64, ptr %plan, i64 1
  %mapped = load i64, ptr %mapped.at
  %inputs.at = getelementptr i64, ptr %plan, i64 2
  %inputs = load i64, ptr %inputs.at
  %all.at = getelementptr i64, ptr %plan, i64 3
  %all = load i64, ptr %all.at
  %outputs = sub i64 %all, %inputs
  %count.at = call ptr @data(ptr %frame, i64 72, i64 %inputs)
  %count.word = load i32, ptr %count.at
  %count = sext i32 %count.word to i64
  %memory = call ptr @data(ptr %frame, i64 112, i64 %outputs)
  %address = ptrtoint ptr %memory to i64
  %below = sub i64 0, %address
  %gap = and i64 %below, 63
  %scratch = getelementptr i8, ptr %memory, i64 %gap
  %arrays = getelementptr i8, ptr %scratch, i64 %bytes
  store i64 9223372036854775807, ptr %scratch
  br label %list
list:
  %k = phi i64 [0, %call], [%k.next, %list]
  %k.next = add i64 %k, 1
  %is.input = icmp slt i64 %k, %inputs
  %later = sub i64 %k, %inputs
  %side = select i1 %is.input, i64 72, i64 112
  %place = select i1 %is.input, i64 %k, i64 %later
  %array = call ptr @data(ptr %frame, i64 %side, i64 %place)
  %entries.at = getelementptr [4 x i64], ptr %plan, i64 %k.next, i64 1
  %entries = load i64, ptr %entries.at
  %size.at = getelementptr i64, ptr %entries.at, i64 1
  %size = load i64, ptr %size.at
  %row = mul i64 %entries, %size
  %unmapped = icmp sge i64 %k, %mapped
  %shared = and i1 %is.input, %unmapped
  %stride = select i1 %shared, i64 0, i64 %row
  %array.at = getelementptr [2 x i64], ptr %arrays, i64 %k
  store ptr %array, ptr %array.at
  %stride.at = getelementptr i64, ptr %array.at, i64 1
  store i64 %stride, ptr %stride.at
  %more = icmp slt i64 %k.next, %all
  br i1 %more, label %list, label %solve
solve:
  %done = call i64 @run(ptr %block, ptr %plan, ptr %constants, ptr %arrays, ptr %scratch, i64 0, i64 %count)
  ret void
}

; The data of one buffer in the list that a call frame holds at the offset `side`.
define internal ptr @data(ptr %frame, i64 %side, i64 %place) {
  %list.at = getelementptr i8, ptr %frame, i64 %side
  %list = load ptr, ptr %list.at
  %buffer.at = getelementptr ptr, ptr %list, i64 %place
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr i8, ptr %buffer, i64 24
  %data = load ptr, ptr %data.at
  ret ptr %data
}

declare i64 @llvm.smin.i64(i64, i64)
